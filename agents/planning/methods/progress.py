"""Count a method's iterations, pass on its bounds, and stop it at its limits."""

import math
from collections.abc import Callable

from token_envs.arrays import Actions

from ...support.deadlines import check_deadline
from ..errors import SolverError
from ..markov.bellman import Backup, BellmanOperator

# Takes a lower bound on the optimum, an upper bound, and a policy that keeps the upper one.
Report = Callable[[float, float, Actions | None], None]


class Progress:
    """One run of a method, of at most `limit` iterations."""

    def __init__(self, limit: int | None = None, report: Report | None = None) -> None:
        self.limit = limit
        self.iterations = 0
        self._report = report
        self._next_report = 1
        self.is_watched = report is not None

    def without_limit(self) -> "Progress":
        """For a trial that bounds its own work, and so does not count against the limit."""
        return Progress(None, self._report)

    def count(self) -> None:
        """Count an iteration that has not converged. Raise if no more are allowed."""
        self.iterations += 1
        check_deadline()
        if self.iterations == self.limit:
            raise SolverError(f"the planner did not converge in {self.iterations:,} iterations")

    def report(self, lower: float, upper: float = math.inf, policy: Actions | None = None) -> None:
        """Pass on true bounds on the optimum."""
        if self._report is not None:
            self._report(lower, upper, policy)

    def record(self, bellman: BellmanOperator, backup: Backup) -> None:
        """Count an iteration, and every so often report its gain bounds."""
        if self.is_watched and self.iterations + 1 in (self._next_report, self.limit):
            self._next_report += self._next_report // 8 + 1
            offset = bellman.costs.offset
            rounding = bellman.rounding(backup) + math.ulp(offset)
            policy = backup.greedy_policy(margin=0.0)
            self.report(backup.lower + offset - rounding, backup.upper + offset + rounding, policy)
        self.count()
