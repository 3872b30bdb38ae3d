"""Estimate each kind of sensor as for one alone, and plan the index policy of that fleet.

The bonus alone could not outbid a high price, and a sensor that failed at first would be starved.
So in slot t the channels go to random sensors with the chance 15 / √t.

Prior knowledge: the fleet's layout, with the weights and the kinds. Transition probabilities, costs
and refill rates are all estimated from what `reset` and `step` return.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from token_envs.arrays import Floats
from token_envs.fleets.layout import FleetLayout
from token_envs.fleets.model import Fleet

from ...planning.fleets.relaxed import relax
from ...policies.fleets import FleetPolicy, IndexPolicy, RandomOrder
from ...support.limits import SolverError
from ..model_based import FIRST_PLAN, Experience
from ..model_based import Settings as Settings
from .stepping import Auction, Step

AIM = 1e-4  # the price need be no better than the estimates
AT_RANDOM = 15
BACKLOG = 1_000_000  # sensors' steps


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[FleetPolicy]:
    auction, draw = Auction(env, 1, seed), np.random.default_rng(seed)
    layout, steps, replan = auction.layout, 0, FIRST_PLAN
    kinds, backlog = [Experience(kind) for kind in layout.kinds], list[Step]()
    for kind, cell in zip(layout.sensors, auction.cells[0], strict=True):
        kinds[kind].start = (cell - layout.first_cells[kind]) % len(kinds[kind].states)
    bids: Floats | None = None

    def plan(bonus: float) -> IndexPolicy | None:
        _count(layout, kinds, backlog)
        fleet = Fleet(tuple(kind.model(bonus) for kind in kinds), layout, {})
        with suppress(SolverError), warnings.catch_warnings(action="ignore"):
            return relax(fleet, aim=AIM).policy
        return None

    for checkpoint in checkpoints:
        while steps < checkpoint:
            cells = auction.cells
            if bids is None or draw.random() * np.sqrt(steps) < AT_RANDOM:
                step = auction.step(1 - draw.random(cells.shape))
            else:
                step = auction.step(bids[cells])
            if step.real[0]:
                backlog.append(step)
                steps += 1
            if len(backlog) * cells.size >= BACKLOG:
                _count(layout, kinds, backlog)
            if steps >= replan:
                hopeful, replan = plan(settings.bonus), int(steps * (1 + settings.patience)) + 1
                bids = None if hopeful is None else np.concatenate(hopeful.indices, axis=None)
        yield plan(bonus=0) or RandomOrder(layout)


def _count(layout: FleetLayout, kinds: list[Experience], backlog: list[Step]) -> None:
    """Empty the backlog into each kind's experience."""
    if not backlog:
        return
    columns: Any = (np.ravel([step[k] for step in backlog]) for k in range(4))
    cells, sent, costs, following = columns
    backlog.clear()
    shape = layout.allowed.size, 2, layout.allowed.size
    transitions = np.ravel_multi_index((cells, sent, following), shape)
    keys, which, times = np.unique(transitions, return_inverse=True, return_counts=True)
    seen = zip(*np.unravel_index(keys, shape), np.bincount(which, costs), times, strict=True)
    for cell, action, successor, cost, count in seen:
        kind = int(layout.first_cells.searchsorted(cell, "right")) - 1
        own, ends = layout.kinds[kind], np.array([cell, successor]) - layout.first_cells[kind]
        before, after = np.transpose(np.unravel_index(ends, own.shape)) + own.lows
        kinds[kind].add(before, int(action), cost, after, {}, int(count))
