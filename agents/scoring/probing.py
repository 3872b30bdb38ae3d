"""Find out whether a stack of wrappers has memory or chance of its own, and which layer has.

A stack without either shows the same observation whenever it is in the same state, and does the
same with the same action there. The probe visits states many times over, by different paths.
"""

from typing import Any

import numpy as np

from ..support import nests, stacks
from ..support.snapshots import Snapshot
from .rig import ACTIONS, OBSERVATIONS, Rig

STEPS = 1200  # past the end of a default episode
FEWEST_STEPS = 120
STATES = 40
EPISODE = 150
# How much longer to look, once something is known to draw random numbers.
SUSPICION = 20


class NoTable(ValueError):
    """What an agent does through a stack is not a function of the state."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(
            f"{reason}, so there is no exact score. {remedy}To sample its cost, use "
            "simulate(env, agent, slots=2000, runs=20)"
        )

    def __reduce__(self) -> Any:
        return ValueError, self.args


def check_stack(rig: Rig) -> None:
    """Raise `NoTable`, naming the innermost layer at fault."""
    if not faults_of(rig):
        return
    culprit, faults = rig.env, rig.faults
    for layer in reversed(stacks.chain(rig.env)[1:]):
        rig.beginning.restore()
        if found := faults_of(type(rig)(layer, masks=rig.with_masks)):
            culprit, faults = layer, found
            break
    if len(stacks.inside(culprit)) > 1:
        raise NoTable(f"the copies in {type(culprit).__name__} do not all behave alike")
    remedy = ""
    if "obs_rms" in vars(culprit):
        switch = "training" if stacks.is_vec_env(culprit) else "update_running_mean"
        remedy = f"Set its {switch} to False to score it with its statistics as they stand. "
    raise NoTable(f"{type(culprit).__name__} {min(faults)}: it has memory or chance", remedy)


def check_faults(rig: Rig) -> None:
    """The same for a fault that only showed later, in a state that the probe had not tried."""
    if rig.faults:
        own = [layer for layer in stacks.chain(rig.env) if type(layer) not in stacks.BARE]
        names = " or ".join(type(layer).__name__ for layer in own)
        raise NoTable(f"{names} {min(rig.faults)}")


def faults_of(rig: Rig) -> set[str]:
    """Probe the stack, and return all that is wrong with it."""
    if rig.bare:
        return set()
    steps = max(STEPS // len(rig.bases), FEWEST_STEPS)
    probe = _Probe(rig, watched=-(-max(STEPS, rig.size) // steps))
    rig.restart(0)
    for _ in range(steps):
        probe.step(None)
    before = Snapshot(rig.env)
    probe.jump_about(steps)
    if not rig.faults and before.drew():
        probe.jump_about(SUSPICION * steps)
    if not rig.faults and len(rig.bases) > 1:  # one copy alone has time to end its episode
        rig.beginning.restore()
        first = next(held[0] for held in map(stacks.inside, stacks.chain(rig.env)) if held[1:])
        rig.faults |= faults_of(type(rig)(first, masks=rig.with_masks))
    rig.restart(0)
    return rig.faults


def alike(first: Any, second: Any) -> bool:
    """Whether two flat arrays differ by no more than rounding in single precision."""
    if first.shape != second.shape or first.tobytes() == second.tobytes():
        return bool(first.shape == second.shape)
    return bool(np.allclose(first, second, rtol=3e-7, atol=3e-7, equal_nan=True))


class _Probe:
    """Remembers what a stack showed and did in each state, a few copies at a time."""

    def __init__(self, rig: Rig, watched: int) -> None:
        self.rig, self.draw = rig, np.random.default_rng(0)
        self.copies = np.arange(min(watched, rig.size))
        self.choices = rig.choices
        self.shown: dict[int, Any] = {}
        self.done: dict[tuple[int, int], int] = {}

    def step(self, landings: Any) -> None:
        rig, choices = self.rig, self.draw.integers(self.choices, size=self.rig.size)
        self.copies = (self.copies + self.copies.size) % rig.size
        cells = rig.cells()
        for cell, *seen in zip(cells[self.copies], *rig.sight(self.copies), strict=True):
            values = nests.numbers(tuple(seen))
            if not alike(self.shown.setdefault(cell, values), values):
                rig.faults.add(OBSERVATIONS)
        rig.step(nests.row(rig.actions, choices), landings)
        for i in self.copies:
            move = rig.moves[i]
            if move >= 0 and self.done.setdefault((cells[i], choices[i]), move) != move:
                rig.faults.add(ACTIONS)

    def jump_about(self, steps: int) -> None:
        """Among states already seen, states that allow an update, and any others."""
        layout = self.rig.layout
        kinds = list(self.shown), np.flatnonzero(layout.allowed), np.arange(layout.size)
        pool = np.concatenate([self.draw.choice(kind, STATES) for kind in kinds if len(kind)])
        for step in range(steps):
            if step % EPISODE == EPISODE // 2:
                self.rig.reset(cells=self.draw.choice(pool, self.rig.size))
            self.step(self.draw.choice(pool, self.rig.size))
