"""Find out whether a stack of wrappers has memory or chance of its own, and which layer has.

A stack without either shows the same observation whenever it is in the same state, and does the
same with the same action there. The probe visits states many times over, by different paths.
"""

import math

import numpy as np

from token_envs.arrays import Floats, Ints

from ..inspecting import foreign, layers, nests
from ..isolation.snapshots import Snapshot
from ..types import Layer
from .driver import Fault, StackDriver
from .steering import StateDriver

PROBE_STEPS = 1200  # past the end of a default episode
FEWEST_STEPS = 120
STATES_OF_EACH_SORT = 40
STEPS_BETWEEN_RESETS = 150
# How much longer to look, once something is known to draw random numbers.
SUSPICION = 20
SINGLE_PRECISION = 3e-7


class NoTable(ValueError):
    """What an agent does through a stack is not a function of the state."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(
            f"{reason}, so there is no exact score. {remedy}To sample its cost, use "
            "simulate(env, agent, slots=2000, runs=20)"
        )
        self.reason = reason

    def __reduce__(self) -> tuple[type[ValueError], tuple[object, ...]]:
        """Cross to another process as a `ValueError`, so that the advice is not added twice."""
        return ValueError, self.args


def check_stack(driver: StateDriver) -> None:
    """Probe the stack. If it has a fault, raise `NoTable` and name the innermost layer with one."""
    faults = find_faults(driver)
    if not faults:
        return
    culprit = driver.env
    for layer in reversed(layers.first_copy(driver.env)[1:]):
        driver.initial.restore()
        inner_faults = find_faults(driver.for_stack(layer, with_masks=driver.with_masks))
        if inner_faults:
            culprit = layer
            faults = inner_faults
            break

    name = type(culprit).__name__
    if len(layers.inner_layers(culprit)) > 1:
        raise NoTable(f"the copies in {name} do not all behave alike")
    remedy = ""
    if foreign.keeps_observation_statistics(culprit):
        switch = layers.statistics_switch(culprit)
        remedy = f"Set its {switch} to False to score it with its statistics as they stand. "
    raise NoTable(f"{name} {min(faults)}: it has memory or chance", remedy)


def check_late_faults(driver: StackDriver) -> None:
    """Raise `NoTable` for a fault that showed in a state which the probe had not tried."""
    if driver.faults:
        suspects = " or ".join(layers.added_layer_names(driver.env))
        raise NoTable(f"{suspects} {min(driver.faults)}")


def find_faults(driver: StateDriver) -> set[Fault]:
    """Probe the stack, and return all that is wrong with it."""
    if driver.is_bare:
        return set()
    steps = max(PROBE_STEPS // len(driver.bases), FEWEST_STEPS)
    copies_at_a_time = math.ceil(max(PROBE_STEPS, driver.n_copies) / steps)
    probe = _Probe(driver, copies_at_a_time)

    driver.restart(0)
    for _ in range(steps):
        probe.step(landings=None)
    before_jumps = Snapshot(driver.env)
    probe.jump_about(steps)
    if layers.is_tabular(driver.env):  # by chance, its episodes may all have ended soon
        probe.jump_about(steps, with_resets=False)
    if not driver.faults and before_jumps.has_drawn():
        probe.jump_about(SUSPICION * steps)

    if not driver.faults and len(driver.bases) > 1:  # one copy alone has time to end its episode
        driver.initial.restore()
        alone = driver.for_stack(_first_member_of_batch(driver.env), with_masks=driver.with_masks)
        driver.faults |= find_faults(alone)
    driver.restart(0)
    return driver.faults


def nearly_equal(first: Floats, second: Floats) -> bool:
    """Whether two flat arrays differ by no more than rounding in single precision."""
    if first.shape != second.shape:
        return False
    if first.tobytes() == second.tobytes():  # the usual case, and far quicker
        return True
    return np.allclose(first, second, rtol=SINGLE_PRECISION, atol=SINGLE_PRECISION, equal_nan=True)


def _first_member_of_batch(env: Layer) -> Layer:
    members = layers.inner_layers(env)
    if len(members) > 1:
        return members[0]
    return _first_member_of_batch(members[0])


class _Probe:
    """Remembers what a stack showed and did in each state. It watches a few copies at a time."""

    def __init__(self, driver: StateDriver, copies_at_a_time: int) -> None:
        self.driver = driver
        self.rng = np.random.default_rng(0)
        self.watched = np.arange(min(copies_at_a_time, driver.n_copies))
        self.inputs: dict[int, Floats] = {}  # by state
        self.moves: dict[tuple[int, int], int] = {}  # by state and action

    def step(self, landings: Ints | None) -> None:
        """Take random actions, and compare what happens with what happened before."""
        driver = self.driver
        actions = self.rng.integers(driver.n_actions, size=driver.n_copies)
        self.watched = (self.watched + self.watched.size) % driver.n_copies
        states = driver.states()

        observations, masks = driver.inputs(self.watched)
        for state, observation, mask in zip(states[self.watched], observations, masks, strict=True):
            shown = nests.numbers((observation, mask))
            first_shown = self.inputs.setdefault(state, shown)
            if not nearly_equal(first_shown, shown):
                driver.faults.add(Fault.OBSERVATIONS)

        driver.step_into(nests.row(driver.actions, actions), landings)
        for i in self.watched:
            move = driver.moves[i]
            if move >= 0 and self.moves.setdefault((states[i], actions[i]), move) != move:
                driver.faults.add(Fault.ACTIONS)

    def jump_about(self, steps: int, *, with_resets: bool = True) -> None:
        """Step among states already seen, states that allow an update, and any others."""
        driver = self.driver
        layout = driver.layout
        sorts = [
            np.array(list(self.inputs)),
            np.flatnonzero(layout.allowed),
            np.arange(layout.size),
        ]
        samples = [self.rng.choice(sort, STATES_OF_EACH_SORT) for sort in sorts if sort.size]
        pool = np.concatenate(samples)
        for step in range(steps):
            if with_resets and step % STEPS_BETWEEN_RESETS == STEPS_BETWEEN_RESETS // 2:
                driver.reset_into(self.rng.choice(pool, driver.n_copies))
            self.step(self.rng.choice(pool, driver.n_copies))
