"""Certainty-equivalent learning: estimate each kind of sensor, and plan that fleet's index policy.

Each kind is estimated as for one sensor alone. An action tried n times looks cheaper by
bonus × (range of costs) / √(n + 1), as in MBIE-EB (Strehl and Littman, 2008). That could not outbid
a high price, and a sensor that failed at first would be starved. So in slot t the channels go to
random sensors with probability 15 / √t.

Prior knowledge: the fleet's layout, with the weights and the kinds. Transition probabilities, costs
and refill rates are all estimated from what `reset` and `step` return.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from token_envs.arrays import Env, Floats
from token_envs.fleets.layout import FleetLayout
from token_envs.fleets.model import Fleet
from token_envs.layout import observations_at
from token_envs.model import Model

from ...learning.experience import Experience
from ...learning.model_based import FIRST_PLAN
from ...learning.model_based import Settings as Settings
from ...planning.errors import SolverError
from ...policies.fleets.schedules import FleetPolicy, IndexPolicy, RandomOrder
from ...support.errors import ignoring_warnings
from ..planning.relaxed import relax
from .auction import Auction, Transitions

RTOL = 1e-4  # the price need be no better than the estimates
AT_RANDOM = 15
MAX_BACKLOG = 1_000_000  # sensors' steps


def learn(
    env: Env, checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[FleetPolicy]:
    """Yield the schedule at each checkpoint."""
    rng = np.random.default_rng(seed)
    auction = Auction(env, copies=1, seed=seed)
    layout = auction.layout
    experience = FleetExperience(layout)

    def plan(bonus: float) -> IndexPolicy | None:
        """The index policy of the estimated fleet, or None if that cannot be solved."""
        fleet = experience.estimated_fleet(bonus)
        with suppress(SolverError), ignoring_warnings():
            return relax(fleet, rtol=RTOL).policy
        return None

    indices: Floats | None = None  # by cell
    next_plan_at = FIRST_PLAN
    steps = 0
    for checkpoint in checkpoints:
        while steps < checkpoint:
            if indices is None or rng.random() * np.sqrt(steps) < AT_RANDOM:
                bids = 1 - rng.random(auction.cells.shape)
            else:
                bids = indices[auction.cells]
            transitions = auction.step(bids)
            if transitions.is_real[0]:
                experience.add(transitions)
                steps += 1

            if steps >= next_plan_at:
                optimistic = plan(settings.bonus)
                indices = None
                if optimistic is not None:
                    indices = np.concatenate(optimistic.indices, axis=None)
                next_plan_at = int(steps * (1 + settings.patience)) + 1
        yield plan(bonus=0) or RandomOrder(layout)


class FleetExperience:
    """One `Experience` for each kind. Steps wait in a backlog, so equal ones are added once."""

    def __init__(self, layout: FleetLayout) -> None:
        self.layout = layout
        self._kinds = [Experience(kind) for kind in layout.kinds]
        self._backlog: list[Transitions] = []

    def add(self, transitions: Transitions) -> None:
        self._backlog.append(transitions)
        if len(self._backlog) * transitions.cells.size >= MAX_BACKLOG:
            self._count_backlog()

    def estimated_fleet(self, bonus: float) -> Fleet:
        self._count_backlog()
        models = tuple(_optimistic_model(kind, bonus) for kind in self._kinds)
        return Fleet(models, self.layout, parameters={})

    def _count_backlog(self) -> None:
        if not self._backlog:
            return
        layout = self.layout
        steps = Transitions(*map(np.ravel, zip(*self._backlog, strict=True)))
        self._backlog.clear()

        n_cells = layout.allowed.size
        shape = (n_cells, 2, n_cells)
        keys = np.ravel_multi_index((steps.cells, steps.sent, steps.next_cells), shape)
        distinct, numbers, counts = np.unique(keys, return_inverse=True, return_counts=True)
        total_costs = np.bincount(numbers, steps.costs)
        seen = np.column_stack(np.unravel_index(distinct, shape))
        for (cell, action, next_cell), cost, count in zip(seen, total_costs, counts, strict=True):
            kind = int(layout.first_cells.searchsorted(cell, "right")) - 1
            states = np.array([cell, next_cell]) - layout.first_cells[kind]
            before, after = observations_at(layout.kinds[kind], states)
            self._kinds[kind].add(before, int(action), cost, after, times=int(count))


def _optimistic_model(experience: Experience, bonus: float) -> Model:
    costs = experience.estimated_costs()
    cost_range = np.ptp(costs) or 1.0
    lowered = costs - bonus * cost_range / np.sqrt(experience.counts.visits + 1)
    return experience.estimated_model(experience.estimated_transitions(), lowered)
