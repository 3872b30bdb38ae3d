"""Sample an agent that has no table, by running it through its real wrappers."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.taps import RESET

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
        rig = Tally(stack, policy, actor.masks, warmup, slots)
        if isinstance(actor, Function) and rig.size > 1:
            _keep_copies_apart(rig, actor)
        costs, visits, began = list[float](), 0 * rig.visits, time.monotonic()
        while len(costs) < len(seeds):
            if not rig.run(actor, int(seeds[len(costs)]), min(rig.size, len(seeds) - len(costs))):
                rig.carry, costs, visits = False, [], 0 * visits
                continue
            share = rig.wanted / len(seeds)
            if not costs and not report and (time.monotonic() - began) / share > LONG_SECONDS:
                warnings.warn(
                    f"running the real agent will take about "
                    f"{(time.monotonic() - began) / share / 60:.0f} minutes; pass fewer slots or "
                    "runs, or progress=True",
                    RuntimeWarning,
                    stacklevel=3,
                )
            costs.extend(rig.totals[: rig.wanted] / slots)
            visits = visits + rig.visits
            if report:
                report(len(costs))
    return np.array(costs), visits


class Tally(Rig):
    """Adds up the true cost of each slot, at the base.

    The objective is the long-run average, so with `carry` the system goes on through a time
    limit, while the wrappers and the agent begin a new episode.
    """

    def __init__(self, env: Any, agent: Any, masks: bool, warmup: int, slots: int) -> None:
        super().__init__(env, agent, masks=masks)
        self.warmup, self.end, self.carry = warmup, warmup + slots, True
        self._clear(0)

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
        i, position = self._copies[id(env)], env.position
        if move == RESET:
            return position if self.carry and self.slots[i] else None
        if i < self.wanted and self.warmup <= self.slots[i] < self.end:
            self.totals[i] += self.model.system.cost[position[-1], int(move)]
            self.visits[position[-1], int(move)] += 1
        self.slots[i] += 1
        return None

    def batch(self, env: Any, moves: Ints) -> Ints | None:
        super().batch(env, moves)
        positions: Ints = env.position
        counted = (moves >= 0) & (self.warmup <= self.slots) & (self.slots < self.end)
        counted[self.wanted :] = False
        taken = positions[counted, -1], moves[counted]
        self.totals[counted] += self.model.system.cost[taken]
        np.add.at(self.visits, taken, 1)
        self.slots += moves >= 0
        positions[(moves != RESET) | (self.slots == 0), -1] = -1
        return positions if self.carry and (moves == RESET).any() else None

    def _clear(self, wanted: int) -> None:
        self.wanted, self.slots = wanted, np.zeros(self.size, np.int64)
        self.totals, self.visits = np.zeros(self.size), np.zeros(self.model.system.cost.shape)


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
