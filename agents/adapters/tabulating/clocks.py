"""Tabulate an agent behind wrappers whose only memory is the slot's number.

Such an agent is a controller that counts the slots. The stack is held in each state for a whole
episode, and the agent is asked in every slot. Episodes that jump about must then agree.
"""

import math
from collections.abc import Iterator

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.tabular.models import passes_actions_on

from ...policies.controller_table import ControllerTable
from ...support.progress import progress_bar
from ..agents.actors import Actor, actions_of, sample
from ..environments.probing import NoTable, check_late_faults, nearly_equal
from ..environments.steering import StateDriver
from ..inspecting import layers, nests
from ..types import Inputs, Nest
from .asking import ROUNDING, always_idle

MAX_PAIRS = 2_000_000
PROBE_STEPS = 1500
PROBE_SLOTS = 25
PROBE_STATES = 3
CONFIRMING_STEPS = 2000


def sees_only_the_time(driver: StateDriver, horizon: int) -> bool:
    """Whether what the stack shows and does seems to follow from the slot and the state."""
    rng = np.random.default_rng(0)
    slots = min(horizon, PROBE_SLOTS, layers.time_limit_of(driver.env) or horizon)
    pool = rng.choice(driver.layout.size, PROBE_STATES)
    shown: dict[tuple[int, int], Floats] = {}
    moves: dict[tuple[int, int, int], int] = {}
    driver.faults.clear()
    driver.restart(0)
    for _ in range(math.ceil(PROBE_STEPS / slots)):
        driver.reset_into(rng.choice(pool, driver.n_copies))
        for slot in range(slots):
            state = driver.states().item(0)
            numbers = nests.numbers(tuple(driver.inputs([0])))
            action = int(rng.integers(driver.n_actions))
            actions = nests.row(driver.actions, np.full(driver.n_copies, action))
            driver.step_into(actions, rng.choice(pool, driver.n_copies))
            move = driver.moves.item(0)
            is_alike = nearly_equal(shown.setdefault((slot, state), numbers), numbers)
            if not is_alike or moves.setdefault((slot, state, action), move) != move:
                return False
    return not driver.faults


def clocked_table(driver: StateDriver, actor: Actor, horizon: int) -> ControllerTable:
    """The confirmed table, with a node for each slot."""
    layout = driver.layout
    if horizon * layout.size > MAX_PAIRS:
        raise NoTable(
            f"an agent that sees the time must be asked about {horizon:,} slots in each of "
            f"{layout.size:,} states, and the limit is {MAX_PAIRS:,} pairs"
        )
    states = np.flatnonzero(layout.allowed)
    table = np.tile(always_idle(layout), (horizon, 1, 1))
    if not states.size:
        return ControllerTable.clocked(table)

    hashes = np.zeros((horizon, layout.size), np.int64)
    answers = None
    driver.restart(0)
    groups = states[driver.groups(states.size)]
    with progress_bar(f"asking about {horizon:,} slots", len(groups), None) as report:
        for done, group in enumerate(groups, start=1):
            hashes[:, group], given = _ask_throughout(driver, actor, group, horizon)
            if answers is None:
                answers = np.zeros((horizon, layout.size, given.shape[-1]))
            answers[:, group] = given
            table[:, group] = _effects_throughout(driver, actor, group, given)
            report(done)
    _confirm(driver, actor, states, hashes, np.asarray(answers), table)
    check_late_faults(driver)
    return ControllerTable.clocked(table)


def _slots(driver: StateDriver, first_states: Ints, horizon: int) -> Iterator[int]:
    """Begin an episode, and count its slots. The caller takes one step in each."""
    driver.reset_into(first_states)
    for slot in range(horizon):
        if slot and (driver.episode_starts | driver.awaits_reset).any():
            raise ValueError(
                f"the agent sees the time, and its episodes end after {slot:,} steps, so the "
                f"horizon must be at most that, got {horizon:,}"
            )
        yield slot


def _hashes(inputs: Inputs) -> list[int]:
    return [hash(nests.numbers(each).tobytes()) for each in zip(*inputs, strict=True)]


def _ask_throughout(
    driver: StateDriver, actor: Actor, states: Ints, horizon: int
) -> tuple[Ints, Floats]:
    """By slot and copy: a hash of what is shown, and the agent's answer."""
    any_actions = nests.row(driver.actions, np.zeros(driver.n_copies, np.int64))
    in_bulk = actor.batched and actor.declares_batch
    shown = Inputs([], [])
    answers = []
    for _ in _slots(driver, states, horizon):
        inputs = driver.inputs()
        shown.observations.extend(inputs.observations)
        shown.masks.extend(inputs.masks)
        if not in_bulk:
            answers.append(actor.answers(inputs))
        driver.step_into(any_actions, states)
    given = actor.answers(shown) if in_bulk else np.vstack(answers)
    return np.reshape(_hashes(shown), (horizon, -1)), given.reshape(horizon, states.size, -1)


def _effects_throughout(driver: StateDriver, actor: Actor, states: Ints, answers: Floats) -> Floats:
    """By slot and copy, the probability that the answer reaches the base as each action."""
    horizon = len(answers)
    options: list[tuple[list[Nest], Floats]] = []  # a batch of actions for each slot, and weights
    if actor.is_discrete:
        for choices in np.moveaxis(np.argsort(-answers, axis=-1), -1, 0):
            weights = np.take_along_axis(answers, choices[..., None], axis=-1)[..., 0]
            if weights.any():
                options.append((list(driver.actions[choices]), weights))
    else:
        actions = [actions_of(actor.space, each) for each in answers]
        options.append((actions, np.ones(answers.shape[:2])))

    is_direct = all(
        layers.is_standard(layer) or passes_actions_on(layer)
        for layer in layers.all_layers(driver.env)
    )
    table = np.zeros((horizon, states.size, len(driver.layout.actions)))
    copies = np.arange(states.size)
    for actions, weights in options:
        for slot in range(horizon) if is_direct else _slots(driver, states, horizon):
            if is_direct:
                effects = driver.numbering.effects_in(states, actions[slot])
            else:
                driver.step_into(actions[slot], states)
                effects = driver.moves.clip(0)
            table[slot, copies, effects] += weights[slot]
    return np.asarray(table / table.sum(axis=-1, keepdims=True))


def _confirm(
    driver: StateDriver, actor: Actor, states: Ints, hashes: Ints, answers: Floats, table: Floats
) -> None:
    rng = np.random.default_rng(0)
    horizon = len(table)
    driver.restart(1)
    for _ in range(max(CONFIRMING_STEPS // (horizon * driver.n_copies), 2)):
        for slot in _slots(driver, rng.choice(states, driver.n_copies), horizon):
            current = driver.states()
            inputs = driver.inputs()
            given = actor.answers(inputs)
            driver.step_into(sample(actor.space, given, rng), rng.choice(states, driver.n_copies))
            is_alike = (hashes[slot, current] == _hashes(inputs)).all()
            is_alike &= abs(given - answers[slot, current]).max() <= ROUNDING
            if not (is_alike and table[slot, current, driver.moves.clip(0)].all()):
                names = " or ".join([*layers.added_layer_names(driver.env), actor.name])
                raise NoTable(f"{names} has memory or chance besides the slot's number")
