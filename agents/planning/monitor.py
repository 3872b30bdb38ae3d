"""A solve's deadline, its bounds on the optimum, and its incumbent: the best policy so far."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from token_envs import checks

from ..support.deadlines import Deadline
from ..support.progress import working
from ..support.threads import serial_blas
from .errors import SolverError

Result = TypeVar("Result")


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
