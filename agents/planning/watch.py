"""Keep a solve within reach of Ctrl-C and of a time limit, and show its progress."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import Any, TypeVar

from token_envs import checks

from ..support.limits import SolverError
from ..support.progress import working
from ..support.threads import serial_blas

Result = TypeVar("Result")
POLL_SECONDS = 0.05
# From this many states, one call into compiled code may take too long to wait for.
LARGE = 3000

_current = ContextVar["Watch | None"]("watch", default=None)


class Watch:
    """The best that a solve has so far. Only true bounds on the optimum may be offered to it."""

    def __init__(self, label: str, time_limit: float | None = None) -> None:
        self.label = label
        self.limit = math.inf if time_limit is None else checks.positive("time_limit", time_limit)
        self.deadline = time.monotonic() + self.limit
        self.low = -math.inf
        self._best: tuple[float, Callable[[], Any]] = math.inf, lambda: None

    def offer(
        self, low: float, high: float = math.inf, policy: Callable[[], Any] | None = None
    ) -> None:
        """`policy` builds one that costs at most `high`."""
        self.low = max(self.low, low)
        if policy is not None and high <= self._best[0]:
            self._best = high, policy

    def run(self, work: Callable[[], Result], states: int, progress: bool | None) -> Result:
        """Do `work`. A `SolverError` from it gets the policy and the bracket so far."""
        with working(lambda: f"{self.label}; {self._bracket()}", progress):
            try:
                with serial_blas():
                    return self._here(work) if states < LARGE else self._in_thread(work)
            except SolverError as error:
                error.args = (f"{error}; {self._bracket()}",)
                error.lower_bound, (error.upper_bound, policy) = self.low, self._best
                error.policy = policy()
                raise
            finally:
                self.deadline = -math.inf  # a thread that was left behind ends at its next check

    def check(self) -> None:
        if time.monotonic() > self.deadline:
            raise SolverError(f"the time limit of {self.limit:g} s has passed")

    def _here(self, work: Callable[[], Result]) -> Result:
        token = _current.set(self)
        try:
            return work()
        finally:
            _current.reset(token)

    def _in_thread(self, work: Callable[[], Result]) -> Result:
        future = Future[Result]()

        def run() -> None:
            try:
                future.set_result(self._here(work))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        while not wait([future], POLL_SECONDS).done:
            self.check()
        return future.result()

    def _bracket(self) -> str:
        """Moved outwards by more than printing can round."""
        low, high = (x + side * 1e-11 * abs(x) for side, x in ((-1, self.low), (1, self._best[0])))
        return f"the optimal cost lies between {low:.12g} and {high:.12g}"


def check() -> None:
    """Raise if the solve that this is part of has been stopped. Every long loop calls it."""
    if watch := _current.get():
        watch.check()
