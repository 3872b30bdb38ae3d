"""Tabulate an agent under one calling convention, and confirm the table.

The base environment is put in each state in turn. The agent is shown what the real wrappers make
of it, and its answer goes down through them to the base. Then the agent drives the stack itself,
on whatever that returns, and must do as the table says.
"""

from bisect import bisect
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.layout import Layout, fallbacks_at, observations_at

from ...support.errors import ignoring_warnings
from ..agents.actors import Actor, FunctionActor, Unreadable, actions_of, sample
from ..environments.driver import Fault
from ..environments.probing import SUSPICION, NoTable
from ..environments.steering import StateDriver, chunks
from ..isolation.snapshots import Snapshot

# The confirming run takes ordinary steps, and then jumps to random states.
RUN_STEPS = 1100
JUMPS = 300
FEWEST_STEPS = 40  # of each, in a large batch
ROUNDING = 1e-5


class Asked(NamedTuple):
    """What an agent has said in the states where it has a choice.

    Attributes:
        states: Those states, in order.
        answers: Its answer in each.
        table: By state and action, for all states: the probability that the base takes it.
        in_bulk: Whether it was asked in large batches, while the stack was elsewhere.
        jumps: The length of the confirming run's second part.
    """

    states: Ints
    answers: Floats
    table: Floats
    in_bulk: bool
    jumps: int


def table_of(driver: StateDriver, actor: Actor) -> Asked:
    """The confirmed table of a convention. Raises `Unreadable` or `NoTable` if there is none."""
    states = np.flatnonzero(driver.layout.allowed)
    if not states.size:
        return Asked(states, np.zeros(0), always_idle(driver.layout), False, 0)

    # Large batches are much faster, but wrong for an agent that reads the live environment.
    if actor.batched and actor.declares_batch:
        with suppress(Unreadable):
            asked = _ask_everywhere(driver, actor, states, in_bulk=True)
            if _contradicted_state(driver, actor, asked) is None:
                return asked
    asked = _ask_everywhere(driver, actor, states, in_bulk=False)
    contradicted = _contradicted_state(driver, actor, asked)
    if contradicted is not None:
        raise _two_answers(driver.layout, actor, contradicted)
    return asked


def confirms(driver: StateDriver, actor: Actor, asked: Asked) -> bool:
    """Whether a real run of this convention does as another's table says."""
    return _contradicted_state(driver, actor, asked) is None


def _ask_everywhere(driver: StateDriver, actor: Actor, states: Ints, in_bulk: bool) -> Asked:
    driver.restart(0)
    before = Snapshot(driver.env, actor.agent)
    answers = np.vstack([ask(driver, actor, chunk, in_bulk) for chunk in chunks(states)])
    jumps = _jumps_needed(before)
    table = always_idle(driver.layout)
    table[states] = _effects_of_answers(driver, actor, states, answers)
    return Asked(states, answers, table, in_bulk, jumps)


def ask(driver: StateDriver, actor: Actor, states: Ints, in_bulk: bool) -> Floats:
    """The agent's answer in each of some states."""
    if in_bulk:
        return actor.answers(driver.inputs_in(states))
    answers = []
    for group in driver.groups(states.size):
        answers.append(actor.answers(driver.inputs_on_going_to(states[group])))
    return np.vstack(answers)[: states.size]


def _effects_of_answers(driver: StateDriver, actor: Actor, states: Ints, answers: Floats) -> Floats:
    """The probability that each answer reaches the base as each action."""
    if actor.is_discrete:
        rows, actions = np.nonzero(answers)
        effects = driver.effects_in(states[rows], driver.actions[actions])
        return sum_by_effect(driver.layout, rows, effects, answers[rows, actions])
    effects = driver.effects_in(states, actions_of(actor.space, answers))
    return sum_by_effect(driver.layout, np.arange(states.size), effects, np.ones(states.size))


def _contradicted_state(driver: StateDriver, actor: Actor, asked: Asked) -> int | None:
    """Run the real agent through the real stack. Return a state where it answers otherwise."""
    states = asked.states
    rng = np.random.default_rng(0)
    has_choice = driver.layout.allowed.ravel()
    run_steps = max(RUN_STEPS // driver.n_copies, FEWEST_STEPS)
    jump_steps = max(asked.jumps // driver.n_copies, FEWEST_STEPS)
    driver.restart(1)
    for step in range(run_steps + jump_steps):
        current = driver.states()
        rows = states.searchsorted(current).clip(max=states.size - 1)  # any, without a choice
        expected = asked.answers[rows]
        try:
            with ignoring_warnings():
                given = actor.answers(driver.inputs())
        except Unreadable:
            if has_choice[current].all():  # an agent need have no answer where it cannot update
                raise
            given = expected
        differs = has_choice[current] & (abs(given - expected) > ROUNDING).any(axis=1)
        if differs.any():
            return int(current[differs][0])

        actions = sample(actor.space, given, rng)
        landings = None if step < run_steps else rng.choice(states, driver.n_copies)
        driver.step_into(actions, landings)
        is_comparable = (given == expected).all(axis=1) & (driver.moves >= 0)
        is_unforeseen = asked.table[current, driver.moves.clip(0)] == 0
        if (is_comparable & is_unforeseen).any():
            driver.faults.add(Fault.ACTIONS)
    return None


def table_of_bare_function(driver: StateDriver, actor: FunctionActor) -> Floats:
    """The same for a function with no wrappers to see through, which is several times as fast."""
    layout = driver.layout
    (base,) = driver.bases
    rng = np.random.default_rng(0)

    def ask_in(states: Ints) -> list[Sequence[float]]:
        positions = driver.numbering.positions_of(states).tolist()
        return [actor.probabilities(base.place(position)) for position in positions]

    table = always_idle(layout)
    states = np.flatnonzero(layout.allowed)
    driver.restart(0)
    before = Snapshot(actor.agent)
    for chunk in chunks(states):
        table[chunk] = ask_in(chunk)

    jumps = rng.choice(states, _jumps_needed(before) if states.size else 0)
    with ignoring_warnings():
        visited, answers = _run_bare_function(driver, actor, rng)
    asked_again = np.concatenate([visited, jumps])
    answers += ask_in(jumps)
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
            probabilities = actor.probabilities(observation)
        except Unreadable:
            (state,) = driver.states()
            if driver.layout.allowed.flat[state]:  # it need have no answer where it has no choice
                raise
            probabilities = idling
        positions.append(base.position)
        answers.append(probabilities)

        action = bisect(list(accumulate(probabilities[:-1])), draw)
        observation, _, terminated, truncated, _ = driver.env.step(action)
        if terminated or truncated:
            observation, _ = driver.env.reset()
    return driver.numbering.states_at(np.array(positions)), answers


def always_idle(layout: Layout) -> Floats:
    """A table with a row for each state and a column for each action."""
    table = np.zeros((layout.size, len(layout.actions)))
    table[np.arange(layout.size), fallbacks_at(layout)] = 1
    return table


def sum_by_effect(layout: Layout, rows: Ints, effects: Ints, weights: Floats) -> Floats:
    """For each row, the share of its weights that goes to each of the base's actions."""
    n_actions = len(layout.actions)
    n_rows = rows.max(initial=-1) + 1
    entries = rows * n_actions + effects.clip(0)
    sums = np.bincount(entries, weights, n_rows * n_actions).reshape(-1, n_actions)
    return np.asarray(sums / sums.sum(axis=1, keepdims=True))


def _jumps_needed(before_asking: Snapshot) -> int:
    """Look for longer if the agent or a wrapper has drawn random numbers."""
    return SUSPICION * JUMPS if before_asking.has_drawn() else JUMPS


def _two_answers(layout: Layout, actor: Actor, state: int) -> NoTable:
    (observation,) = observations_at(layout, np.array([state])).tolist()
    causes = "it has memory or draws"
    if actor.batched and not actor.declares_batch:
        causes = "it has memory, draws, or treats the copies in a batch differently"
    return NoTable(
        f"{actor.name} gave two answers at {observation}: {causes}",
        "An agent that only draws can return its probabilities instead. ",
    )
