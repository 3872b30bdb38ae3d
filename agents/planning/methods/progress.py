"""The progress of a solve: its iterations, its deadline, its bounds and its best policy so far."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from token_envs import checks
from token_envs.arrays import Actions

from ...support.deadlines import Deadline, check_deadline
from ...support.progress import working
from ...support.threads import serial_blas
from ..errors import SolverError
from ..markov.bellman import Backup, BellmanOperator

Result = TypeVar("Result")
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


class _Incumbent(NamedTuple):
    upper_bound: float
    build: Callable[[], object]  # the policy is built only if it is wanted


class SolveMonitor:
    """Runs a solve under its time limit, shows its progress, and keeps the best that it has."""

    def __init__(self, label: str, time_limit: float | None = None) -> None:
        if time_limit is not None:
            time_limit = checks.positive("time_limit", time_limit)
        self.label = label
        self.deadline = Deadline(time_limit, SolverError)
        self.lower_bound = -math.inf
        self._incumbent = _Incumbent(math.inf, lambda: None)

    def offer(
        self, lower: float, upper: float = math.inf, policy: Callable[[], object] | None = None
    ) -> None:
        """Note true bounds on the optimum. `policy` builds one that costs at most `upper`."""
        self.lower_bound = max(self.lower_bound, lower)
        if policy is not None and upper <= self._incumbent.upper_bound:
            self._incumbent = _Incumbent(upper, policy)

    def run(self, work: Callable[[], Result], progress: bool | None) -> Result:
        """Do `work`. A `SolverError` from it is given the incumbent and the bounds so far."""
        with working(lambda: f"{self.label}; {self._describe_bounds()}", progress):
            try:
                with serial_blas():
                    return self.deadline.run(work)
            except SolverError as error:
                incumbent = self._incumbent
                error.args = (f"{error}; {self._describe_bounds()}",)
                error.lower_bound = self.lower_bound
                error.upper_bound = incumbent.upper_bound
                error.policy = incumbent.build()
                raise

    def _describe_bounds(self) -> str:
        """The bounds as text, moved outwards by more than printing can round."""
        lower = self.lower_bound
        upper = self._incumbent.upper_bound
        lower -= 1e-11 * abs(lower)
        upper += 1e-11 * abs(upper)
        return f"the optimal cost lies between {lower:.12g} and {upper:.12g}"
