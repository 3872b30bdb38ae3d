"""Turn anything that acts into a policy's table, or say why there is none.

Each reading of the agent is tabulated, by `asking.py`. If two of them work, they must agree.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from token_envs.actions import IDLE
from token_envs.arrays import Floats
from token_envs.layout import Ranges
from token_envs.model import Model

from ..policies.base import BasePolicy
from ..policies.baselines import Uniform, greedy_actions
from ..policies.limits import check_size
from ..policies.policy import Policy, policy_for
from . import asking, layers, mismatches
from .actors import Actor, FunctionActor, Unreadable
from .attempts import masked_attempts
from .masks import route_masks_by_state
from .numbering import SensorNumbering, chunks
from .own_policies import as_asked, check_action_space, own_policy_read_as, perceived_states
from .predictors import ModelActor
from .probing import NoTable, check_late_faults, check_stack
from .readings import no_reading, readings_of, two_readings, without_coincidence
from .sandbox import sandboxed
from .stacks import model_of
from .steering import NumberingOf, StateDriver
from .types import Agent, EnvLike, Reading

AS_USUAL = Reading()


class Table(NamedTuple):
    """What an agent does, as a stationary policy.

    Attributes:
        model: The model on which it is stationary. An agent's own counters are further buckets.
        table: As `Policy.table`.
        read_as: How the agent was read, in a sentence.
        unmasked, attempts: As in `AgentTable`.
    """

    model: Model
    table: Floats
    read_as: str = ""
    unmasked: Floats | None = None
    attempts: Floats | None = None


class AgentTable(NamedTuple):
    """By state and action, the probability with which the base environment takes that action.

    Attributes:
        probabilities: That table.
        read_as: How the agent was read, in a sentence.
        unmasked: If masks were only assumed, and changed a choice: the table without them.
        attempts: If it was asked for and is known: by state, the chance of picking a masked action.
    """

    probabilities: Floats
    read_as: str
    unmasked: Floats | None = None
    attempts: Floats | None = None


def tabulate(
    env: EnvLike, agent: Agent, reading: Reading = AS_USUAL, *, with_attempts: bool = False
) -> Table:
    """The table of any agent for one sensor."""
    model = model_of(env)
    agent = policy_in(agent)
    check_size(model.layout.size)
    check_own_policy_fits(agent, model.layout)
    if reading.returns is not None or not isinstance(agent, Policy | Uniform):
        seen = agent_table(env, agent, reading, with_attempts=with_attempts)
        table = Policy(model.layout, seen.probabilities).table
        return Table(model, table, seen.read_as, seen.unmasked, seen.attempts)

    read_as = own_policy_read_as(agent, reading)
    agent = as_asked(agent, reading)
    attempts = None
    if with_attempts and (isinstance(env, Model) or layers.is_transparent(env)):
        attempts = np.zeros(model.layout.size)  # our own policies keep to the masks
    if not isinstance(env, Model) and not layers.is_bare(env):
        with sandboxed(env, frozen=reading.frozen) as stack:
            agent = _through_wrappers(StateDriver(stack), agent, reading)
    if isinstance(agent, Uniform):
        model = agent.extend(model)
        check_size(model.layout.size)
        table = policy_for(model, greedy_actions(model.layout)).table
    else:
        table = Policy(model.layout, agent.table).table
    return Table(model, table, read_as, attempts=attempts)


def agent_table(
    env: EnvLike,
    agent: Agent,
    reading: Reading,
    numbering_of: NumberingOf = SensorNumbering,
    *,
    with_attempts: bool = False,
) -> AgentTable:
    """The table of an agent that has to be asked, state by state."""
    with sandboxed(env, agent, frozen=reading.frozen) as stack:
        actors = readings_of(agent, stack, reading)
        first = actors[0]
        driver = StateDriver(stack, agent, with_masks=first.takes_masks, numbering_of=numbering_of)
        # There, the function's own answers are the table's rows.
        is_direct = driver.is_bare and not driver.is_batch and numbering_of is SensorNumbering
        is_plain = first.module is None and not first.batched
        if is_direct and is_plain and isinstance(first, FunctionActor):
            try:
                table = asking.table_of_bare_function(driver, first)
            except Unreadable as error:
                raise no_reading(actors, [error]) from error.__cause__
            read_as = first.read_as
            attempts = masked_attempts(driver, first, in_bulk=False) if with_attempts else None
            return AgentTable(table, read_as, attempts=attempts)

        _check_before_asking(driver, first)
        router = route_masks_by_state(driver)
        actor, asked = _agreed_table(driver, actors)
        check_late_faults(driver)
        mismatches.warn_of_reordered_masks(router, agent)

        unmasked = None
        if actor.masks_mattered:
            (without_masks,) = readings_of(
                agent, stack, replace(reading, masked=False, batched=actor.batched)
            )
            unmasked = asking.table_of(driver, without_masks).table
        read_as = actor.read_as
        attempts = masked_attempts(driver, actor, asked.in_bulk) if with_attempts else None
        return AgentTable(asked.table, read_as, unmasked, attempts)


def policy_in(agent: Agent) -> Agent:
    """A solution stands for its policy, and any other agent for itself."""
    held = getattr(agent, "policy", None)
    acts_itself = callable(agent) or hasattr(agent, "predict")
    if isinstance(held, BasePolicy) and not acts_itself:
        return held
    return agent


def check_own_policy_fits(agent: Agent, layout: Ranges) -> None:
    """Refuse one of this package's policies that was made for another state space."""
    if isinstance(agent, Uniform):
        agent = agent.allowed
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
    """Try each reading. Return the first that works, and the table that all such agree on."""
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
        raise no_reading(actors, errors)
    (actor, first), *others = found
    differs = any(abs(other.table - first.table).max() > asking.ROUNDING for _, other in others)
    if differs or no_tables:
        raise two_readings(actor)
    return actor, first


def _through_wrappers(
    driver: StateDriver, policy: Policy | Uniform, reading: Reading
) -> Policy | Uniform:
    """The policy that the base environment experiences."""
    layout = driver.layout
    check_stack(driver)
    check_action_space(driver.env)
    perceived = perceived_states(driver, policy)
    states = np.flatnonzero(layout.allowed)
    actions = np.arange(len(layout.actions))
    by_action = [driver.effects_in(states, np.full(states.size, action)) for action in actions]
    effects = np.column_stack(by_action)
    check_late_faults(driver)

    bare_effects = np.where(driver.numbering.masks_in(states), actions, IDLE)
    is_changed = (perceived != np.arange(layout.size)).any() or (effects != bare_effects).any()
    if is_changed and reading.masked:
        raise ValueError(
            f"masked=True cannot be obeyed: the policy keeps the masks of its own table, and "
            f"{driver.env} changes what those mean"
        )
    if isinstance(policy, Policy):
        chosen = policy.probabilities.reshape(layout.size, -1)[perceived[states]]
        rows = np.arange(states.size).repeat(actions.size)
        table = asking.always_idle(layout)
        table[states] = asking.sum_by_effect(layout, rows, effects.ravel(), chosen.ravel())
        return Policy(layout, table)
    if is_changed:
        raise NoTable(f"uniform has counters, and {driver.env} changes what they count")
    return policy
