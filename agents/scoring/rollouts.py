"""Sample an agent that has no table, by running it through its real wrappers."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.hooks import RESET

from ..policies.baselines import Uniform
from ..policies.policy import Policy
from ..support.snapshots import Snapshot
from . import reading
from .actors import Actor, Function, actor_for
from .rig import EPISODES, Rig, Sight, borrowed

LONG_SECONDS = 120
IDLE_STEPS = 10_000


def roll_out(
    env: Any,
    policy: Any,
    deterministic: bool,
    returns: str | None,
    seeds: Any,
    warmup: int,
    slots: int,
    report: Callable[[int], None] | None,
) -> tuple[Floats, Floats]:
    """The mean cost of one run for each seed, and the visits to each system state and action."""
    with borrowed(env, policy) as stack:
        if isinstance(policy, Policy | Uniform):
            reading.check_actions(stack)
            actor: Actor = reading.Reader(policy, plain := Rig(stack))
            plain.beginning.restore()
        else:
            actor = actor_for(policy, stack, deterministic, returns)
        return Tally(stack, policy, actor.masks, warmup, slots).runs(actor, seeds, report)


class Tally(Rig):
    """Adds up the true cost of each slot, at the base.

    The objective is the long-run average, so with `carry` the system goes on through a time
    limit, while the wrappers and the agent begin a new episode.
    """

    def __init__(self, env: Any, agent: Any, masks: bool, warmup: int, slots: int) -> None:
        super().__init__(env, agent, masks=masks)
        self.warmup, self.end, self.carry = warmup, warmup + slots, True
        self._clear(0)

    def runs(
        self, actor: Actor, seeds: Any, report: Callable[[int], None] | None
    ) -> tuple[Floats, Floats]:
        """The mean cost of one run for each seed, and the `visits` of them all."""
        if isinstance(actor, Function) and self.size > 1:
            _keep_copies_apart(self, actor)
        costs, visits, began = list[float](), 0 * self.visits, time.monotonic()
        while len(costs) < len(seeds):
            if not self.run(actor, int(seeds[len(costs)]), min(self.size, len(seeds) - len(costs))):
                self.carry, costs, visits = False, [], 0 * visits
                continue
            seconds = (time.monotonic() - began) * len(seeds) / self.wanted
            if not costs and not report and seconds > LONG_SECONDS:
                warnings.warn(
                    f"running the real agent will take about {seconds / 60:.0f} minutes; pass "
                    "fewer slots or runs, or progress=True",
                    RuntimeWarning,
                    stacklevel=4,
                )
            costs.extend(self.totals[: self.wanted] / (self.end - self.warmup))
            visits = visits + self.visits
            if report:
                report(len(costs))
        return np.array(costs), visits

    def run(self, actor: Actor, seed: int, wanted: int) -> bool:
        """One run on each of the first `wanted` copies. False if `carry` proves to be wrong."""
        self._clear(wanted)
        self.restart(seed)
        actor.begin()
        draw, steps = np.random.default_rng(seed), 0
        while (done := self.slots[:wanted].min()) < self.end:
            self.step(actor.act(self, draw))
            if self.carry and EPISODES in self.faults:
                return False
            if (steps := steps + 1) > IDLE_STEPS * (done + 1):
                raise ValueError(f"{self.env} takes actions without stepping its environment")
        return True

    def single(self, env: Any, move: int) -> list[int] | None:
        super().single(env, move)
        i = self._copies[id(env)]
        if move == RESET:
            return env.position if self.carry and self.slots[i] else None
        if i < self.wanted and self.warmup <= self.slots[i] < self.end:
            self.totals[i] += self.count(env, None, int(move))
        self.slots[i] += 1
        return None

    def batch(self, env: Any, moves: Ints) -> Ints | None:
        super().batch(env, moves)
        counted = (moves >= 0) & (self.warmup <= self.slots) & (self.slots < self.end)
        counted[self.wanted :] = False
        self.totals[counted] += self.count(env, counted, moves[counted])
        self.slots += moves >= 0
        if not (self.carry and (moves == RESET).any()):
            return None
        positions: Ints = env.position
        positions[(moves != RESET) | (self.slots == 0), -1] = -1
        return positions

    def count(self, env: Any, copies: Bools | None, moves: Any) -> Any:
        """Add a slot of a single base, or of some copies in a batch, to `visits`. Give its cost."""
        taken = (env.position[-1] if copies is None else env.position[copies, -1]), moves
        np.add.at(self.visits, taken, 1)
        return self.model.system.cost[taken]

    def zeros(self) -> tuple[Floats, Floats]:
        """`totals` and `visits` before a run."""
        return np.zeros(self.size), np.zeros(self.model.system.cost.shape)

    def _clear(self, wanted: int) -> None:
        self.wanted, self.slots = wanted, np.zeros(self.size, np.int64)
        self.totals, self.visits = self.zeros()


def _keep_copies_apart(rig: Rig, actor: Function) -> None:
    """A function with memory must take the whole batch, or it would mix the copies up."""
    rig.restart(0)
    sights, draw = [], np.random.default_rng(0)
    for _ in range(-(-200 // rig.size)):
        sights.append(rig.sight())
        rig.step(actor.act(rig, draw))
    before = Snapshot(actor.agent)
    if actor.takes_batch:
        return
    forwards = [actor.answers(sight) for sight in sights]
    backwards = [actor.answers(Sight(s.observations[::-1], []))[::-1] for s in sights[::-1]]
    if np.array_equal(forwards, backwards[::-1]) or before.drew():
        return
    raise ValueError(
        f"{actor.name} has memory, so it cannot serve {rig.size} copies in turn; pass a single "
        "environment, or say returns='actions' if it takes the whole batch"
    )
