"""A policy with the bounds that certify it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions, Floats

from .actions import select
from .certificate import CertifiedBackup, rounded_down


class Guess(NamedTuple):
    """A policy that has not been certified, and perhaps its relative values."""

    policy: Actions
    values: Floats | None = None
    is_near: bool = False  # it is optimal for costs that differ only a little


@dataclass(frozen=True, eq=False)
class Plan:
    """A policy and its certificate.

    Attributes:
        values: Its relative values, if there is one gain for all states.
        shaped_costs: By action and state, without the costs' offset. The less the better, and
            infinite where there is no choice.
        own_costs: By state, the shaped cost of `policy` with the offset. These are nearly even, so
            errors in the shares of time hardly touch their mean.
        lower_bound: No policy costs less.
        upper_bound: `policy` costs no more.
        tolerance: The distance between those two that was aimed for.
    """

    policy: Actions
    values: Floats | None
    shaped_costs: Floats
    own_costs: Floats
    lower_bound: float
    upper_bound: float
    tolerance: float

    @classmethod
    def of(cls, policy: Actions, backup: CertifiedBackup) -> "Plan":
        """Check a policy against a backup. The policy is left as it is."""
        offset = backup.problem.costs.offset
        slack = select(backup.slack, policy)
        own_costs = select(backup.shaped_costs, policy)
        own_costs += slack
        own_costs += offset
        return cls(
            policy=policy,
            values=backup.values[0],
            shaped_costs=backup.shaped_costs,
            own_costs=own_costs,
            lower_bound=rounded_down(float(backup.lower.min()) + offset),
            upper_bound=-rounded_down(-float(own_costs.max() + slack.max())),
            tolerance=float(backup.tolerances.max()),
        )

    def cost(self, shares: Floats) -> float:
        """The cost of `policy`, given its share of time in each state."""
        return self.lower_bound + float(np.vdot(shares, self.own_costs - self.lower_bound))
