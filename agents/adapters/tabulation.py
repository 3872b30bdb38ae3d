"""Turn anything that acts into a policy's table, or say why there is none.

The base environment is put in each state in turn. The agent is shown what the real wrappers make
of it, and its answer goes down through them to the base. A seeded run then confirms the table.
"""

import warnings
from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from token_envs.actions import IDLE
from token_envs.arrays import Floats, Ints
from token_envs.layout import Layout, Ranges, observations_at
from token_envs.model import Model

from ..policies.base import BasePolicy
from ..policies.baselines import Uniform, greedy_actions
from ..policies.limits import check_size
from ..policies.policy import Policy, policy_for
from . import layers, mismatches
from .actors import Actor, FunctionActor, ModelActor, actor_for
from .driver import Fault
from .numbering import SensorNumbering, chunks
from .own_policies import check_action_space, perceived_states
from .probing import SUSPICION, NoTable, check_late_faults, check_stack
from .sandbox import sandboxed
from .snapshots import Snapshot
from .stacks import model_of
from .steering import NumberingOf, StateDriver
from .types import Agent, EnvLike, Reading

# The confirming run takes ordinary steps, and then jumps to random states.
RUN_STEPS = 1100
JUMPS = 300
FEWEST_STEPS = 40  # of each, in a large batch
ROUNDING = 1e-5

AS_USUAL = Reading()


class Table(NamedTuple):
    """What an agent does, as a stationary policy.

    Attributes:
        model: The model on which it is stationary. An agent's own counters are further buckets.
        table: As `Policy.table`.
    """

    model: Model
    table: Floats


def tabulate(env: EnvLike, agent: Agent, reading: Reading = AS_USUAL) -> Table:
    """The table of any agent for one sensor."""
    model = model_of(env)
    agent = policy_in(agent)
    check_size(model.layout.size)
    check_own_policy_fits(agent, model.layout)
    if reading.returns is not None or not isinstance(agent, Policy | Uniform):
        probabilities = agent_table(env, agent, reading)
        return Table(model, Policy(model.layout, probabilities).table)

    if not isinstance(env, Model) and not layers.is_bare(env):
        with sandboxed(env, frozen=reading.frozen) as stack:
            agent = _through_wrappers(StateDriver(stack), agent)
    if isinstance(agent, Uniform):
        model = agent.extend(model)
        check_size(model.layout.size)
        return Table(model, policy_for(model, greedy_actions(model.layout)).table)
    return Table(model, Policy(model.layout, agent.table).table)


def agent_table(
    env: EnvLike, agent: Agent, reading: Reading, numbering_of: NumberingOf = SensorNumbering
) -> Floats:
    """By state and action, the probability with which the base environment takes that action."""
    with sandboxed(env, agent, frozen=reading.frozen) as stack:
        actor = actor_for(agent, stack, reading)
        driver = StateDriver(stack, agent, with_masks=actor.takes_masks, numbering_of=numbering_of)
        # There, the function's own answers are the table's rows.
        is_direct = driver.is_bare and not driver.is_batch and numbering_of is SensorNumbering
        if is_direct and isinstance(actor, FunctionActor) and actor.module is None:
            return _table_of_bare_function(driver, actor)
        return _table_of_actor(driver, actor)


def policy_in(agent: Agent) -> Agent:
    """A solution stands for its policy, and any other agent for itself."""
    held = getattr(agent, "policy", None)
    return held if isinstance(held, BasePolicy) else agent


def check_own_policy_fits(agent: Agent, layout: Ranges) -> None:
    """Refuse one of this package's policies that was made for another state space."""
    if isinstance(agent, Uniform):
        agent = agent.allowed
    if isinstance(agent, BasePolicy):
        agent.check_fits(layout)


def _through_wrappers(driver: StateDriver, policy: Policy | Uniform) -> Policy | Uniform:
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

    if isinstance(policy, Policy):
        chosen = policy.probabilities.reshape(layout.size, -1)[perceived[states]]
        rows = np.arange(states.size).repeat(actions.size)
        table = _always_idle(layout)
        table[states] = _sum_by_effect(layout, rows, effects.ravel(), chosen.ravel())
        return Policy(layout, table)

    bare_effects = np.where(driver.numbering.masks_in(states), actions, IDLE)
    if (perceived != np.arange(layout.size)).any() or (effects != bare_effects).any():
        raise NoTable(f"uniform has counters, and {driver.env} changes what they count")
    return policy


def _table_of_actor(driver: StateDriver, actor: Actor) -> Floats:
    """The general way. The agent is asked only where it has a choice."""
    _check_before_asking(driver, actor)
    table = _always_idle(driver.layout)
    states = np.flatnonzero(driver.layout.allowed)
    if states.size:
        contradicted = None
        # Asking in large batches is much faster, but wrong for an agent that reads the live state.
        if not actor.may_read_env:
            contradicted = _fill_table(driver, actor, states, table, live=False)
        if actor.may_read_env or contradicted is not None:
            contradicted = _fill_table(driver, actor, states, table, live=True)
        if contradicted is not None:
            raise _two_answers(driver.layout, actor, contradicted)
    check_late_faults(driver)
    return table


def _check_before_asking(driver: StateDriver, actor: Actor) -> None:
    driver.restart(0)
    if isinstance(actor, ModelActor):
        mismatches.check_observation_space(driver, actor)
    check_stack(driver)
    if isinstance(actor, ModelActor):
        mismatches.warn_of_mismatch(driver, actor)
    if not driver.is_bare:  # no action matters in these states, but a wrapper may misbehave there
        for states in chunks(np.flatnonzero(~driver.layout.allowed)):
            driver.inputs_in(states)


def _fill_table(
    driver: StateDriver, actor: Actor, states: Ints, table: Floats, live: bool
) -> int | None:
    """Fill in the rows of `states`, and confirm them. Return a state that proves wrong, if any."""
    driver.restart(0)
    before = Snapshot(driver.env, actor.agent)
    answers = np.vstack([_ask(driver, actor, chunk, live) for chunk in chunks(states)])
    jumps = _jumps_needed(before)
    table[states] = _effects_of_answers(driver, actor, states, answers)
    return _confirm(driver, actor, states, answers, table, jumps)


def _ask(driver: StateDriver, actor: Actor, states: Ints, live: bool) -> Floats:
    """The agent's answer in each state. With `live`, the stack is there while it is asked."""
    if not live:
        return actor.answers(driver.inputs_in(states))
    answers = []
    for group in driver.groups(states.size):
        driver.go_to(states[group])
        answers.append(actor.answers(driver.inputs()))
    return np.vstack(answers)[: states.size]


def _effects_of_answers(driver: StateDriver, actor: Actor, states: Ints, answers: Floats) -> Floats:
    """The probability that each answer reaches the base as each action."""
    if actor.is_discrete:
        rows, actions = np.nonzero(answers)
        effects = driver.effects_in(states[rows], driver.actions[actions])
        return _sum_by_effect(driver.layout, rows, effects, answers[rows, actions])
    effects = driver.effects_in(states, actor.unflatten(answers))
    return _sum_by_effect(driver.layout, np.arange(states.size), effects, np.ones(states.size))


def _confirm(
    driver: StateDriver, actor: Actor, states: Ints, answers: Floats, table: Floats, jumps: int
) -> int | None:
    """Run the real agent through the real stack. Return a state where it answers otherwise."""
    rng = np.random.default_rng(0)
    has_choice = driver.layout.allowed.ravel()
    run_steps = max(RUN_STEPS // driver.n_copies, FEWEST_STEPS)
    jump_steps = max(jumps // driver.n_copies, FEWEST_STEPS)
    driver.restart(1)
    for step in range(run_steps + jump_steps):
        current = driver.states()
        rows = states.searchsorted(current).clip(max=states.size - 1)  # any, without a choice
        expected = answers[rows]
        try:
            with warnings.catch_warnings(action="ignore"):
                given = actor.answers(driver.inputs())
        except Exception:
            if has_choice[current].all():  # an agent need have no answer where it cannot update
                raise
            given = expected
        differs = has_choice[current] & (abs(given - expected) > ROUNDING).any(axis=1)
        if differs.any():
            return int(current[differs][0])

        actions = actor.sample(given, rng)
        landings = None if step < run_steps else rng.choice(states, driver.n_copies)
        driver.step_into(actions, landings)
        is_comparable = (given == expected).all(axis=1) & (driver.moves >= 0)
        is_unforeseen = table[current, driver.moves.clip(0)] == 0
        if (is_comparable & is_unforeseen).any():
            driver.faults.add(Fault.ACTIONS)
    return None


def _table_of_bare_function(driver: StateDriver, actor: FunctionActor) -> Floats:
    """The same for a function with no wrappers to see through, which is several times as fast."""
    layout = driver.layout
    (base,) = driver.bases
    rng = np.random.default_rng(0)

    def ask(states: Ints) -> list[Sequence[float]]:
        positions = driver.numbering.positions_of(states).tolist()
        return [actor.probabilities(base.place(position)) for position in positions]

    table = _always_idle(layout)
    states = np.flatnonzero(layout.allowed)
    driver.restart(0)
    before = Snapshot(actor.agent)
    for chunk in chunks(states):
        table[chunk] = ask(chunk)

    jumps = rng.choice(states, _jumps_needed(before) if states.size else 0)
    visited, answers = _run_bare_function(driver, actor, rng)
    asked_again = np.concatenate([visited, jumps])
    answers += ask(jumps)
    differs = (abs(table[asked_again] - answers) > ROUNDING).any(axis=1)
    differs &= layout.allowed.flat[asked_again]
    if differs.any():
        raise _two_answers(layout, actor, asked_again[differs][0])
    return table


def _run_bare_function(
    driver: StateDriver, actor: FunctionActor, rng: np.random.Generator
) -> tuple[Ints, list[Sequence[float]]]:
    """The states of an ordinary run, and the function's answer in each."""
    (base,) = driver.bases
    idling = [1.0] + [0.0] * (len(driver.layout.actions) - 1)
    driver.restart(1)
    base.tap = None  # there is no wrapper to watch, and the hook takes time
    (observation,) = driver.inputs().observations
    positions = []
    answers: list[Sequence[float]] = []
    for draw in rng.random(RUN_STEPS).tolist():
        try:
            with warnings.catch_warnings(action="ignore"):
                probabilities = actor.probabilities(observation)
        except Exception:
            if base.action_masks()[1:].any():  # an agent need have no answer where it cannot update
                raise
            probabilities = idling
        positions.append(base.position)
        answers.append(probabilities)

        action = bisect(list(accumulate(probabilities[:-1])), draw)
        observation, _, _, truncated, _ = driver.env.step(action)
        if truncated:
            observation, _ = driver.env.reset()
    return driver.numbering.states_at(np.array(positions)), answers


def _jumps_needed(before_asking: Snapshot) -> int:
    """Look for longer if the agent or a wrapper has drawn random numbers."""
    return SUSPICION * JUMPS if before_asking.has_drawn() else JUMPS


def _always_idle(layout: Layout) -> Floats:
    """A table with a row for each state and a column for each action."""
    table = np.zeros((layout.size, len(layout.actions)))
    table[:, IDLE] = 1
    return table


def _sum_by_effect(layout: Layout, rows: Ints, effects: Ints, weights: Floats) -> Floats:
    """For each row, the share of its weights that goes to each of the base's actions."""
    n_actions = len(layout.actions)
    n_rows = rows.max(initial=-1) + 1
    entries = rows * n_actions + effects.clip(0)
    sums = np.bincount(entries, weights, n_rows * n_actions).reshape(-1, n_actions)
    return np.asarray(sums / sums.sum(axis=1, keepdims=True))


def _two_answers(layout: Layout, actor: Actor, state: int) -> NoTable:
    (observation,) = observations_at(layout, np.array([state])).tolist()
    return NoTable(
        f"{actor.name} gave two answers at {observation}: it has memory or draws",
        "An agent that only draws can return its probabilities instead. ",
    )
