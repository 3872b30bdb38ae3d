"""The Bellman backup once more, with gain bounds that rounding cannot have made false.

For any relative values h, the *shaped costs*

    r(s, a) = c(s, a) + Σ P(s' | s, a) (h(s') − h(s))

have the same long-run mean as c under every policy. So no policy costs less than the least of them,
however h was found, and no answer rests on the accuracy of a linear solve.

Each r is known to within a *slack* that grows with the terms behind it. The lower bound allows for
all of it, and the planner aims that much higher. A vast cost in a state that is almost never
visited then widens the gap between a cost and its bound only by its share of the time.

Relative values can be a billion times the gain, and yet their differences must be right. So they
are *double-double*: the sum of a leading part and a trailing one, for twice the digits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions, Floats, Ints

from ...support.deadlines import check_deadline
from ..errors import CannotFinish
from .bellman import Costs, first_true, promised, select
from .linear_solver import LinearSolver

ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class PlanningProblem:
    """An MDP by its linear solver, its costs, and the `rtol` of `Costs.tolerance`."""

    solver: LinearSolver
    costs: Costs
    rtol: float

    @cached_property
    def masked(self) -> Ints:
        """The positions of the masked actions in a flattened table by action and state."""
        return np.flatnonzero(~self.solver.choices)

    def tolerances(self, gains: Floats, rtol: float) -> Floats:
        """`Costs.tolerance` for each part's gain."""
        return np.array([self.costs.tolerance(gain, rtol) for gain in gains.tolist()])


class CertifiedBackup:
    """One Bellman backup of double-double values h.

    Attributes:
        shaped_costs: r = Q − h by action and state, less its slack. It is infinite where masked.
        change: Th − h by state, which is the least of those.
        lower, upper: The gain bounds of each part. `upper` leaves out the slack that was aimed for.
        spans: Their distances.
        tolerances: The spans at which the bounds have met.
    """

    def __init__(self, problem: PlanningProblem, values: Floats | None) -> None:
        """None stands for values of zero, which nothing changes."""
        if values is None:
            shaped_costs = np.zeros(problem.solver.choices.shape)
            slack = np.zeros(shaped_costs.shape)
            values = np.zeros((2, *shaped_costs.shape[1:]))
        else:
            shaped_costs, slack = problem.solver.changes(values)
        self.problem = problem
        self.values = values
        costs = problem.costs.table
        slack += abs(costs)
        slack *= ROUNDING
        shaped_costs += costs
        shaped_costs -= slack
        shaped_costs.reshape(-1)[problem.masked] = np.inf
        self.shaped_costs = shaped_costs
        self.slack = slack
        check_deadline()

        lenient = slack * -3
        lenient += shaped_costs
        self.change = shaped_costs.min(axis=0)
        self.lower = problem.solver.parts.min(self.change)
        self.upper = problem.solver.parts.max(lenient.min(axis=0))
        self.spans = np.maximum(self.upper - self.lower, 0)
        self.span = float(self.spans.max())
        self.tolerances = problem.tolerances(self.lower, problem.rtol)
        check_deadline()

    @classmethod
    def at(cls, problem: PlanningProblem, values: Floats | None) -> "CertifiedBackup":
        """The backup of ordinary values, or of zeros."""
        return cls(problem, None if values is None else widened(values))

    def is_within(self, rtol: float) -> bool:
        """Whether the gain bounds of every part have met, within this relative tolerance."""
        pairs = zip(self.spans.tolist(), self.lower.tolist(), strict=True)
        return all(span <= self.problem.costs.tolerance(gain, rtol) for span, gain in pairs)

    @property
    def ceilings(self) -> Floats:
        """For each part, no less than the gain of `policy` from any start."""
        return np.asarray(self.upper + self.tolerances + 5 * self.slack.max())

    @cached_property
    def margin(self) -> Floats:
        """For each state, the difference below which its actions count as tied."""
        return self.by_state(self.tolerances / 4)

    @cached_property
    def policy(self) -> Actions:
        """The greedy policy. Ties go to the first action."""
        return first_true(self.shaped_costs <= self.change + self.margin)

    def residual(self, policy: Actions) -> Floats:
        """r − g under a policy, for a Newton step to remove. What rounding explains is left."""
        slack = select(self.slack, policy)
        residual = select(self.shaped_costs, policy)
        residual -= slack
        residual -= self.by_state(self.lower)
        residual *= abs(residual) > slack
        return residual

    def by_state(self, by_part: Floats) -> Floats:
        """Each state's entry for its part."""
        return self.problem.solver.parts.spread(by_part, self.change.shape)


def rounded_down(bound: float) -> float:
    """A lower bound that the rounding of its last sum cannot have made false."""
    return float(np.nextafter(bound, -np.inf)) if bound else 0.0


def certify(cost: float, lower_bound: float, method: str) -> float:
    """Return a lower bound that is as near to `cost` as is promised, or raise."""
    if not abs(cost - lower_bound) <= promised(cost):
        raise CannotFinish(
            f"{method} found a policy that costs {cost:.9g}, but could not certify it"
        )
    return min(cost, lower_bound)


def widened(values: Floats) -> Floats:
    """Ordinary values, with a first axis for the two parts."""
    wide = np.zeros((2, *values.shape))
    wide[0] = values
    return wide


def added(values: Floats, change: Floats) -> Floats:
    """`values + change`. What rounding drops goes to the trailing part (Knuth's two-sum)."""
    leading, trailing = values
    change = change + trailing
    result = np.empty_like(values)
    total, dropped = result
    np.add(leading, change, out=total)

    # dropped = (leading − (total − taken)) + (change − taken), in place.
    taken = np.subtract(total, leading, out=dropped)
    change -= taken
    dropped -= total
    dropped += leading
    dropped += change
    return result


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
            errors in the occupancy hardly touch their mean.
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

    def cost(self, occupancy: Floats) -> float:
        """The cost of `policy`, given its state occupancy."""
        return self.lower_bound + float(np.vdot(occupancy, self.own_costs - self.lower_bound))
