"""What a planner returns."""

from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Actions, Floats

from .bellman import Backup, chosen


@dataclass(frozen=True, eq=False)
class Plan:
    """An optimal policy, and its certificate.

    Attributes:
        worth: By action and state; the less the better. It is infinite where there is no choice.
        levelled: Costs with the same long-run mean under `policy` as the true ones. They are
            nearly even, so errors in the shares of time hardly touch that mean.
        tolerance: About how far `policy` may be above `lower_bound`.
    """

    policy: Actions
    worth: Floats
    levelled: Floats
    lower_bound: float
    tolerance: float

    @classmethod
    def at(cls, point: Backup) -> "Plan":
        policy, offset = point.policy, point.problem.costs.offset
        levelled = chosen(point.worth, policy) + chosen(point.slack, policy) + offset
        bound = below(point.lows.min() + offset)
        return cls(policy, point.worth, levelled, bound, float(point.tolerances.max()))

    def cost(self, shares: Floats) -> float:
        """The cost of `policy`, given its share of time in each state."""
        return self.lower_bound + float((shares * (self.levelled - self.lower_bound)).sum())


def below(bound: float) -> float:
    """A lower bound that the rounding of its last sum cannot have made false."""
    return float(np.nextafter(bound, -np.inf)) if bound else 0.0
