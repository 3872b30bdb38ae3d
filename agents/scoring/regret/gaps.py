"""The gap of a simulated agent."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats
from token_envs.model import Model, in_full_view

from ...planning.chains.averages import relative_gap
from ...planning.errors import SolverError
from ...planning.solver import caveats_of_bounds, discounted, optimal_cost, upper_bound
from ...policies.base import check_size
from ...support.caveats import Caveats
from ...support.errors import gathering_caveats
from ..evaluation import gaps_between, warn_of_unknown
from .shaping import Estimated, Shaping

MOST_STATES = 1_000_000  # beyond this, solving would take far longer than simulating


@dataclass(frozen=True, eq=False)
class LongRunOptimum:
    """What sampled runs are measured against.

    Attributes:
        cost: It is NaN if it is unknown, and a caveat then says why.
        upper_bound: With a hidden field `cost` is a lower bound, and this is the other.
        shaping: None if the advantages are unknown.
        is_floor: Whether no agent can cost less. Without buckets, one that overspends can.
    """

    cost: float
    upper_bound: float
    shaping: Shaping | None
    is_floor: bool
    caveats: Caveats

    @classmethod
    def of(cls, model: Model) -> "LongRunOptimum":
        """Solve a model. A simulation is still of use if that fails, so it gives no warning."""
        if model.discount < 1:
            model = discounted(model, 1.0)
        cost = upper = math.nan
        shaping = None
        with gathering_caveats(quietly=True) as doubts:
            try:
                check_size(model.state_layout.size, MOST_STATES, "a simulated gap")
                cost = optimal_cost(model)
                upper = upper_bound(model)
                if model.system.hidden:
                    doubts += caveats_of_bounds(model)
                with suppress(SolverError):  # any values will do, and so those of the full view
                    shaping = Shaping.of(in_full_view(model))
            except (SolverError, ValueError) as error:
                warn_of_unknown("gap", error)
        return cls(cost, upper, shaping, not model.constrained, tuple(doubts))

    @property
    def shaped_costs(self) -> Floats:
        """By pair. It is empty if they are unknown."""
        return np.zeros(0) if self.shaping is None else self.shaping.costs

    def gap_of(
        self, costs: Floats, shaped: Floats | None, slots: int, confidence: float
    ) -> Estimated:
        """From each run's mean costs. The `shaped` ones are None if resets moved the system."""
        if self.shaping is None or shaped is None:
            estimate, rounding = Estimated.of(costs, confidence), None
        else:
            estimate = self.shaping.estimate(costs, shaped, slots, confidence)
            rounding = self.shaping.rounding
        gaps = self._gaps(estimate)
        if self.upper_bound > self.cost:
            ends = [gaps_between(end, self.cost, self.upper_bound) for end in estimate[1:]]
            gaps[1:] = np.min(ends).item(), np.max(ends).item()
        if self.is_floor and rounding is not None and estimate.high + rounding >= self.cost:
            gaps = [max(gap, 0.0) for gap in gaps]
        return Estimated(*gaps)

    def bounds_on(self, gap: float) -> tuple[float, float]:
        """From a gap to `cost`: the least and the greatest that the true one can then be."""
        if self.upper_bound > self.cost and math.isfinite(gap):
            return gaps_between(self.cost + gap * abs(self.cost), self.cost, self.upper_bound)
        return gap, gap

    def _gaps(self, costs: Estimated) -> list[float]:
        if self.cost == 0:  # a gap is then 0 or infinite
            return [0.0 if cost <= 1e-9 else math.inf for cost in costs]
        return [relative_gap(cost, self.cost) for cost in costs]
