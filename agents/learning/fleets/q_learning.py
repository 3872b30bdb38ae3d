"""Differential Q-learning for each kind of sensor, at a learned price for an update.

    δ = −weight × cost − ρ + max(Q(s', idle), Q(s', update) − price) − Q(s, a)

A state's index is Q(s, update) − Q(s, idle). As for one sensor, the better action and the index
are judged by a running average of Q. The price follows the bid that it takes to win a channel.

Prior knowledge: the fleet's layout, with the weights and the kinds. A state where it has not tried
both actions gets the highest index of its kind, since a sensor left there may never recover.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.compiled import kernel
from token_envs.fleets.layout import FleetLayout

from ...policies.fleets import IndexPolicy
from ..batching import layout_of
from .stepping import Auction

VALUE, AVERAGE, VISITS = range(3)
MIN_STEPS_PER_COPY, MAX_WIDTH = 4000, 100_000
REDRAW_EVERY = 100


@dataclass(frozen=True)
class Settings:
    """Q-learning's settings on a fleet.

    Attributes:
        copies: Fleets run side by side. Short runs use fewer, so that each gets far.
        step_scale: The step after n visits is (scale / (scale + n)) ** power.
        step_power: That power.
        gain_step: η times the number of a kind's states.
        recency: The running average gives visit n a weight of about n ** (recency − 1).
        explore: The chance that a sensor's bid is high, whatever its state.
        spread: Each sensor scales its bids by a factor that it draws every so often, so that some
            save up while others run dry. This is the standard deviation of its logarithm.
        price_step: How far the price moves towards the winning bid in each slot.
    """

    copies: int = 256
    step_scale: float = 10.0
    step_power: float = 0.55
    gain_step: float = 3.0
    recency: float = 3.0
    explore: float = 0.2
    spread: float = 0.25
    price_step: float = 0.01

    def __post_init__(self) -> None:
        checks.integer("copies", self.copies, 1)
        for name in ("step_scale", "gain_step", "recency", "spread"):
            checks.positive(name, getattr(self, name))
        for name in ("step_power", "explore", "price_step"):
            checks.probability(name, getattr(self, name))


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[IndexPolicy]:
    layout, draw = layout_of(env), np.random.default_rng(seed)
    most = min(settings.copies, MAX_WIDTH // layout.sensors.size)
    copies = max(min(checkpoints[-1] // MIN_STEPS_PER_COPY, most), 1)
    auction, price, taken = Auction(env, copies, seed), 0.0, 0
    table, gains = np.zeros((layout.allowed.size, 2, 3)), np.zeros(len(layout.kinds))
    etas, indices = settings.gain_step / np.diff(layout.first_cells), np.zeros(len(table))
    arrays = table, indices, gains, etas, layout.weights, layout.sensors, layout.allowed
    steps = settings.step_scale, settings.step_power, settings.recency
    wild = settings.explore * min(layout.channels / layout.sensors.size, 1)
    for checkpoint in checkpoints:
        while (taken + 1) * copies <= checkpoint:
            if taken % REDRAW_EVERY == 0:
                factors = draw.lognormal(0, settings.spread, auction.cells.shape)
            tosses = draw.random(factors.shape)
            bids = np.where(tosses < wild, 1e100 * (1 + tosses), indices[auction.cells] * factors)
            step = auction.step(bids * (tosses < 1 - settings.explore))
            price += settings.price_step * (
                min(np.median(step.rivals[:, 0]), indices.max()) - price
            )
            _learn(arrays, tuple(step), np.array(steps, np.float64), price)
            taken += 1
        yield _policy(layout, table, indices)


def _policy(layout: FleetLayout, table: Floats, indices: Floats) -> IndexPolicy:
    parts = zip(*map(layout.by_kind, (indices, table[..., VISITS].all(axis=1))), strict=True)
    filled = (np.where(tried, own, own[tried].max(initial=0) or 1) for own, tried in parts)
    return IndexPolicy(layout, tuple(filled))


@kernel
def _learn(arrays: Any, step: Any, steps: Floats, price: float) -> None:
    table, indices, gains, etas, weights, kinds, allowed = arrays
    cells, sent, costs, following, _, real = step
    scale, power, recency = steps
    for copy in np.flatnonzero(real):
        for i, kind in enumerate(kinds):
            cell, later = cells[copy, i], following[copy, i]
            entry, best = table[cell, int(sent[copy, i])], allowed[later] and indices[later] > price
            target = table[later, int(best), VALUE] - price * best - weights[kind] * costs[copy, i]
            change = (target - gains[kind] - entry[VALUE]) * (
                scale / (scale + entry[VISITS])
            ) ** power
            gains[kind] += etas[kind] * change
            entry[VALUE] += change
            entry[AVERAGE] += (entry[VALUE] - entry[AVERAGE]) * recency / (recency + entry[VISITS])
            entry[VISITS] += 1
            indices[cell] = allowed[cell] * (table[cell, 1, AVERAGE] - table[cell, 0, AVERAGE])
