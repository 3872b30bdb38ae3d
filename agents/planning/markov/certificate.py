"""The Bellman backup once more, with gain bounds that rounding cannot have made false.

For any relative values h, the *shaped costs*

    r(s, a) = c(s, a) + Σ P(s' | s, a) (h(s') − h(s))

have the same long-run mean as c under every policy. So no policy costs less than the least of them,
however h was found, and no answer rests on the accuracy of a linear solve.

Each r is known to within a *slack* that grows with the terms behind it. The lower bound allows for
all of it, and the planner aims that much higher. A vast cost in a state that is almost never
visited then widens the gap between a cost and its bound only by its share of the time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from token_envs.arrays import Actions, Floats, Ints

from ...support.deadlines import check_deadline
from ..errors import CannotFinish
from .actions import first_true, select
from .costs import Costs, promised
from .double_double import widened
from .linear_solver import LinearSolver

ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Problem:
    """An MDP by its linear solver, its costs, and the `aim` of `Costs.tolerance`."""

    solver: LinearSolver
    costs: Costs
    aim: float

    @cached_property
    def masked(self) -> Ints:
        """The positions of the masked actions in a flattened table by action and state."""
        return np.flatnonzero(~self.solver.choices)

    def tolerances(self, gains: Floats, aim: float) -> Floats:
        """`Costs.tolerance` for each part's gain."""
        return np.array([self.costs.tolerance(gain, aim) for gain in gains.tolist()])


class CertifiedBackup:
    """One Bellman backup of double-double values h.

    Attributes:
        shaped_costs: r = Q − h by action and state, less its slack. It is infinite where masked.
        change: Th − h by state, which is the least of those.
        lower, upper: The gain bounds of each part. `upper` leaves out the slack that was aimed for.
        spans: Their distances.
        tolerances: The spans at which the bounds have met.
    """

    def __init__(self, problem: Problem, values: Floats | None) -> None:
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

        aimed = slack * -3
        aimed += shaped_costs
        self.change = shaped_costs.min(axis=0)
        self.lower = problem.solver.parts.min(self.change)
        self.upper = problem.solver.parts.max(aimed.min(axis=0))
        self.spans = np.maximum(self.upper - self.lower, 0)
        self.span = float(self.spans.max())
        self.tolerances = problem.tolerances(self.lower, problem.aim)
        check_deadline()

    @classmethod
    def at(cls, problem: Problem, values: Floats | None) -> "CertifiedBackup":
        """The backup of ordinary values, or of zeros."""
        return cls(problem, None if values is None else widened(values))

    def is_within(self, aim: float) -> bool:
        """Whether the gain bounds of every part have met, by this aim."""
        pairs = zip(self.spans.tolist(), self.lower.tolist(), strict=True)
        return all(span <= self.problem.costs.tolerance(gain, aim) for span, gain in pairs)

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
