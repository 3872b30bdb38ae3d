"""Differential Q-learning for each kind of sensor, at a learned price for an update.

After a sensor goes from s by action a to s', with a' the better action there at the price,

    δ        =  −weight × cost − ρ + Q(s', a') − price × a' − Q(s, a)
    Q(s, a) +=  α δ
    ρ       +=  η α δ

A state's index is Q(s, update) − Q(s, idle). As for one sensor, the better action and the index
are judged by a running average of Q. The price follows the bid that it takes to win a channel.

Prior knowledge: the fleet's layout, with the weights and the kinds. A state where it has not tried
both actions gets the highest index of its kind, since a sensor left there may never recover.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from token_envs import checks
from token_envs.arrays import Array, Bools, Env, Floats, Ints
from token_envs.compiled import kernel
from token_envs.fleets.layout import FleetLayout

from ...policies.fleets.schedules import IndexPolicy
from .auction import Auction, fleet_layout_of

MIN_STEPS_PER_COPY = 4000
MAX_WIDTH = 100_000  # sensors side by side
REDRAW_EVERY = 100
UNBEATABLE = 1e100


@dataclass(frozen=True)
class Settings:
    """Q-learning's settings on a fleet.

    Attributes:
        copies: Fleets run side by side. Short runs use fewer, so that each gets far.
        step_scale: The step after n visits is (scale / (scale + n)) ** power.
        step_power: That power.
        gain_step: η times the number of a kind's states.
        recency: The running average gives visit n a weight of about n ** (recency − 1).
        explore: The probability that a sensor bids nothing, whatever its state. Times the channels'
            share of the sensors, it is also the probability that a sensor outbids the others.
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


class Estimates(NamedTuple):
    """What has been learned. Sensors of one kind share their entries."""

    q: Floats  # by cell and action
    q_average: Floats  # the running average of q
    visits: Floats  # by cell and action
    indices: Floats  # by cell
    rho: Floats  # by kind
    eta: Floats  # by kind


@kernel
def update_q(
    arrays: tuple[Floats, ...],
    step_arrays: tuple[Array, ...],
    step_sizes: tuple[float, float, float],
    price: float,
    weights: Floats,
    kinds: Ints,
    allowed: Bools,
) -> None:
    """The update rule, for each sensor of each copy in turn."""
    q, q_average, visits, indices, rho, eta = arrays
    cells, sent, costs, next_cells, _, is_real = step_arrays
    scale, power, recency = step_sizes
    for copy in np.flatnonzero(is_real):
        for i, kind in enumerate(kinds):
            cell = cells[copy, i]
            action = int(sent[copy, i])
            next_cell = next_cells[copy, i]
            next_action = int(allowed[next_cell] and indices[next_cell] > price)
            n = visits[cell, action]
            alpha = (scale / (scale + n)) ** power

            next_value = q[next_cell, next_action] - price * next_action
            delta = next_value - weights[kind] * costs[copy, i] - rho[kind] - q[cell, action]
            q[cell, action] += alpha * delta
            rho[kind] += eta[kind] * (alpha * delta)

            lag = q[cell, action] - q_average[cell, action]
            q_average[cell, action] += lag * recency / (recency + n)
            visits[cell, action] += 1
            indices[cell] = allowed[cell] * (q_average[cell, 1] - q_average[cell, 0])


def learn(
    env: Env, checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[IndexPolicy]:
    """Yield the schedule at each checkpoint."""
    layout = fleet_layout_of(env)
    most_copies = min(settings.copies, MAX_WIDTH // layout.sensors.size)
    copies = max(min(checkpoints[-1] // MIN_STEPS_PER_COPY, most_copies), 1)
    auction = Auction(env, copies, seed)
    explorer = _Explorer(layout, settings, seed)
    estimates = _no_estimates(layout, settings)
    step_sizes = (float(settings.step_scale), float(settings.step_power), float(settings.recency))
    fleet = (layout.weights, layout.sensors, layout.allowed)

    price = 0.0
    steps = 0
    for checkpoint in checkpoints:
        while steps + copies <= checkpoint:
            transitions = auction.step(explorer.bids(estimates.indices[auction.cells]))
            # An exploring bid says nothing of what a channel is worth.
            usual_bid = np.median(transitions.bids_to_beat[:, 0])
            winning_bid = min(usual_bid, estimates.indices.max())
            price += settings.price_step * (winning_bid - price)
            # Plain tuples reach a kernel faster than named ones.
            update_q(tuple(estimates), tuple(transitions), step_sizes, price, *fleet)
            steps += copies
        yield _index_policy(layout, estimates)


class _Explorer:
    """Turns indices into bids that explore."""

    def __init__(self, layout: FleetLayout, settings: Settings, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._spread = settings.spread
        self._p_silent = settings.explore
        self._p_outbid = settings.explore * min(layout.channels / layout.sensors.size, 1)
        self._steps = 0

    def bids(self, indices: Floats) -> Floats:
        if self._steps % REDRAW_EVERY == 0:
            self._factors = self._rng.lognormal(0, self._spread, indices.shape)
        self._steps += 1
        draws = self._rng.random(indices.shape)
        bids = np.where(draws < self._p_outbid, UNBEATABLE * (1 + draws), indices * self._factors)
        return np.asarray(bids * (draws < 1 - self._p_silent))


def _no_estimates(layout: FleetLayout, settings: Settings) -> Estimates:
    n_cells = layout.allowed.size
    return Estimates(
        q=np.zeros((n_cells, 2)),
        q_average=np.zeros((n_cells, 2)),
        visits=np.zeros((n_cells, 2)),
        indices=np.zeros(n_cells),
        rho=np.zeros(len(layout.kinds)),
        eta=settings.gain_step / np.diff(layout.first_cells),
    )


def _index_policy(layout: FleetLayout, estimates: Estimates) -> IndexPolicy:
    learned = layout.by_kind(estimates.indices)
    tried_both = layout.by_kind(estimates.visits.min(axis=1) > 0)
    tables = []
    for indices, is_known in zip(learned, tried_both, strict=True):
        highest_index = indices[is_known].max(initial=0) or 1
        tables.append(np.where(is_known, indices, highest_index))
    return IndexPolicy(layout, tuple(tables))
