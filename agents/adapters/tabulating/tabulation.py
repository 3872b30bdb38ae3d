"""Turn anything that acts into a controller's table, or say why there is none.

`asking.py` tabulates the agent under each calling convention. If two work, they must agree.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.layout import Ranges
from token_envs.model import Model
from token_envs.tabular.models import TableModel

from ...policies.base import BasePolicy, check_size
from ...policies.controller import Controller
from ...policies.controller_table import ControllerTable
from ...policies.policy import Policy
from ...support.caveats import Caveats
from ...support.errors import gathering_caveats
from ..agents import mismatches
from ..agents.actors import ASSUMED_MASKS, Actor, CallingConvention, FunctionActor, Unreadable
from ..agents.conventions import (
    NoConvention,
    actors_for,
    has_own_table,
    no_convention,
    two_conventions,
    without_coincidence,
)
from ..agents.own_policies import as_controller, own_policy_read_as
from ..agents.predictors import ModelActor
from ..agents.trials import agreed_actor
from ..environments.masks import route_masks_by_state, route_masks_by_trial, warn_of_masks
from ..environments.probing import NoTable, check_late_faults, check_stack
from ..environments.stacks import model_of
from ..environments.steering import (
    ActingNumbering,
    NumberingOf,
    SensorNumbering,
    StateDriver,
    chunks,
)
from ..inspecting import layers
from ..isolation.sandbox import sandboxed
from ..types import Agent, EnvLike
from . import asking
from .attempts import masked_attempts
from .clocks import clocked_table, sees_only_the_time
from .controllers import Stepper, explored_read_as, explored_table
from .own_tables import own_table
from .windows import Windows, window_of

AS_USUAL = CallingConvention()
COARSE_ROUNDING = 0.01  # of a probability, in the mean


class AgentTable(NamedTuple):
    """What an agent does, in the states and the actions of the base environment.

    Attributes:
        controller: The agent as a finite-state controller.
        read_as: How the agent was read, in a sentence.
        unmasked: If masks were only assumed, and changed a choice: the controller without them.
        attempts: If it was asked for and is known: by row, the chance of picking a masked action.
        aliases: If some states look alike to the agent: by state, a number for what it is shown.
        caveats: The doubts about how the agent was read. Each has been issued as a warning.
    """

    controller: ControllerTable
    read_as: str = ""
    unmasked: ControllerTable | None = None
    attempts: Floats | None = None
    aliases: Ints | None = None
    caveats: Caveats = ()


def tabulate(
    env: EnvLike,
    agent: Agent,
    convention: CallingConvention = AS_USUAL,
    *,
    horizon: int | None = None,
    with_attempts: bool = False,
    with_windows: bool = True,
) -> AgentTable:
    """The table of any agent for one sensor. With a `horizon`, it may end where an episode does.

    Without `with_windows`, a frame stack or a delay is refused as any other memory is.
    """
    model = model_of(env)
    agent = policy_in(agent)
    check_size(model.state_layout.size)
    check_own_policy_fits(agent, model.layout)
    if with_windows and not isinstance(env, Model) and window_of(env) > 1:
        with gathering_caveats() as caveats:
            seen = _table_by_window(env, agent, convention, horizon)
        if seen is not None:
            return seen._replace(caveats=tuple(caveats))
    if has_own_table(agent) and convention.returns is None:
        own = own_table(env, model, agent, convention, with_attempts)
        return AgentTable(**own._asdict(), read_as=own_policy_read_as(agent, convention))

    with gathering_caveats() as caveats:
        ask = partial(
            agent_table, env, agent, convention, horizon=horizon, with_attempts=with_attempts
        )
        # An agent of a table `P` may be a dict that lacks the terminal states.
        excused = (NoConvention, Unreadable) if isinstance(model, TableModel) else ()
        seen = None
        with suppress(*excused):
            seen = ask()
        if seen is None:
            seen = ask(ActingNumbering)
    unmasked = None if seen.unmasked is None else _as_a_policy_keeps_it(model, seen.unmasked)
    controller = _as_a_policy_keeps_it(model, seen.controller)
    return seen._replace(controller=controller, unmasked=unmasked, caveats=tuple(caveats))


def agent_table(
    env: EnvLike,
    agent: Agent,
    convention: CallingConvention,
    numbering_of: NumberingOf = SensorNumbering,
    *,
    horizon: int | None = None,
    with_attempts: bool = False,
) -> AgentTable:
    """The table of an agent that has to be asked, state by state."""
    with sandboxed(env, agent, frozen=convention.frozen) as stack:
        if isinstance(agent, Controller) and convention.returns is None:
            driver = StateDriver(stack, agent, numbering_of=numbering_of)
            stepper = Stepper.of_controller(agent, stack, convention)
            controller, attempts = explored_table(driver, stepper, horizon)
            read_as = explored_read_as(controller, convention)
            return AgentTable(controller, read_as, attempts=attempts, aliases=driver.aliases())

        actors = actors_for(agent, stack, convention)
        first = actors[0]
        driver = StateDriver(stack, agent, with_masks=first.takes_masks, numbering_of=numbering_of)
        # There, the function's own answers are the table's rows.
        is_direct = driver.is_bare and not driver.is_batch and numbering_of is SensorNumbering
        is_plain = first.module is None and not first.batched
        if is_direct and is_plain and isinstance(first, FunctionActor):
            try:
                table = asking.table_of_bare_function(driver, first)
            except Unreadable as error:
                raise no_convention(actors, [error]) from error.__cause__
            read_as = first.read_as
            attempts = masked_attempts(driver, first, in_bulk=False) if with_attempts else None
            return AgentTable(ControllerTable.memoryless(table), read_as, attempts=attempts)

        try:
            _check_before_asking(driver, first)
        except NoTable as error:
            if not isinstance(driver.numbering, SensorNumbering):
                raise
            return _table_by_slot(driver, actors, horizon, error)
        router = route_masks_by_state(driver)
        actor, asked = _agreed_table(driver, actors)
        check_late_faults(driver)
        mismatches.warn_of_reordered_masks(router, agent)

        unmasked = None
        if actor.masks_mattered:
            (without_masks,) = actors_for(
                agent, stack, replace(convention, masked=False, batched=actor.batched)
            )
            unmasked = ControllerTable.memoryless(asking.table_of(driver, without_masks).table)
        read_as = actor.read_as
        attempts = masked_attempts(driver, actor, asked.in_bulk) if with_attempts else None
        controller = ControllerTable.memoryless(asked.table)
        return AgentTable(controller, read_as, unmasked, attempts, driver.aliases())


def _table_by_window(
    env: EnvLike, agent: Agent, convention: CallingConvention, horizon: int | None
) -> AgentTable | None:
    """For a stack that remembers its last few observations. None if it has other faults too."""
    with sandboxed(env, agent, frozen=convention.frozen) as stack:
        is_own = has_own_table(agent) and convention.returns is None
        if is_own:
            agent = as_controller(stack, agent, convention)
        has_step = isinstance(agent, Controller) and convention.returns is None
        actors = [] if has_step else actors_for(agent, stack, convention)
        driver = StateDriver(stack, agent, with_masks=bool(actors) and actors[0].takes_masks)
        windows = Windows.of(driver)
        if windows is None:
            return None

        if has_step:
            stepper = Stepper.of_controller(agent, stack, convention)
            controller, _ = explored_table(driver, stepper, horizon, windows)
            read_as = "The agent's answer was taken with each of its memories."
        else:
            actor = _actor_by_trial(driver, actors)
            try:
                stepper = Stepper.of_actor(actor, driver.n_copies)
                controller, _ = explored_table(driver, stepper, horizon, windows)
            except Unreadable as error:
                raise no_convention([actor], [error]) from error.__cause__
            _warn_if_masks_mattered(actor)
            read_as = actor.read_as
        where = f"It was asked in each window of {windows.length} observations that it can reach."
        return AgentTable(controller, f"{read_as} {where}")


def _table_by_slot(
    driver: StateDriver, actors: list[Actor], horizon: int | None, refusal: NoTable
) -> AgentTable:
    """For a stack with memory. Unless that is only the time, within a horizon, `refusal` stands."""
    limit = layers.time_limit_of(driver.env)
    if not (horizon or limit) or not sees_only_the_time(driver, horizon or limit or 0):
        raise refusal
    if horizon is None:
        remedy = f"If it only tells the time, horizon={limit} scores one episode exactly. "
        raise NoTable(refusal.reason, remedy)

    actor = _actor_by_trial(driver, actors)
    controller = clocked_table(driver, actor, horizon)
    _warn_if_masks_mattered(actor)
    return AgentTable(controller, f"{actor.read_as} It was asked in each of {horizon:,} slots.")


def _actor_by_trial(driver: StateDriver, actors: list[Actor]) -> Actor:
    """The convention that works in real runs, for a stack that cannot be asked state by state."""
    if isinstance(actors[0], ModelActor):
        mismatches.check_without_steering(driver, actors[0])
    route_masks_by_trial(driver)
    return agreed_actor(driver, actors)


def _warn_if_masks_mattered(actor: Actor) -> None:
    if actor.masks_mattered:
        warn_of_masks(f"masks change some of this network's actions. {ASSUMED_MASKS}")


def policy_in(agent: Agent) -> Agent:
    """A solution stands for its policy, and any other agent for itself."""
    held = getattr(agent, "policy", None)
    acts_itself = callable(agent) or hasattr(agent, "predict")
    if isinstance(held, BasePolicy) and not acts_itself:
        return held
    return agent


def check_own_policy_fits(agent: Agent, layout: Ranges) -> None:
    """Refuse one of this package's policies that was made for another state space."""
    if isinstance(agent, BasePolicy):
        agent.check_fits(layout)


def _check_before_asking(driver: StateDriver, actor: Actor) -> None:
    driver.restart(0)
    if isinstance(actor, ModelActor):
        mismatches.check_spaces(driver, actor)
    check_stack(driver)
    if isinstance(actor, ModelActor):
        mismatches.warn_of_mismatch(driver, actor)
    if not driver.is_bare:  # no action matters in these states, but a wrapper may misbehave there
        for states in chunks(np.flatnonzero(~driver.layout.allowed)):
            driver.inputs_in(states)


def _agreed_table(driver: StateDriver, actors: list[Actor]) -> tuple[Actor, asking.Asked]:
    """Try each convention. Return the first that works, and the table that all such agree on."""
    states = np.flatnonzero(driver.layout.allowed)
    if len(actors) > 1 and states.size:
        actors = without_coincidence(actors, driver.inputs_in(np.resize(states, driver.n_copies)))

    found: list[tuple[Actor, asking.Asked]] = []
    no_tables: list[NoTable] = []
    errors: list[Unreadable] = []
    for actor in actors:
        try:
            # To ask a network about each state by itself takes long, so a run of it may do.
            if found and found[0][1].in_bulk and asking.confirms(driver, actor, found[0][1]):
                continue
            found.append((actor, asking.table_of(driver, actor)))
        except NoTable as error:
            no_tables.append(error)
        except Unreadable as error:
            errors.append(error)

    if not found:
        if no_tables:
            raise no_tables[0]
        raise no_convention(actors, errors)
    (actor, first), *others = found
    differences = [abs(other.table - first.table)[states] for _, other in others if states.size]
    if actor.is_coarse:  # rounding may even decide a near tie, here and there
        differs = any(each.mean() > COARSE_ROUNDING for each in differences)
    else:
        differs = any(each.max() > asking.ROUNDING for each in differences)
    if differs or no_tables:
        raise two_conventions(actor)
    return actor, first


def _as_a_policy_keeps_it(model: Model, table: ControllerTable) -> ControllerTable:
    """With a masked action's probability given to idling."""
    if table.has_memory:
        return table
    return ControllerTable.memoryless(Policy(model.state_layout, table.probabilities).probabilities)
