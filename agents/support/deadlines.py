"""Time limits.

A `Deadline` stops two kinds of work. Our own loops call `check_deadline`, and go under
`Deadline.run`. Other people's code checks nothing, and goes under `Deadline.interrupting`.
"""

import ctypes
import faulthandler
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TypeVar

POLL_SECONDS = 0.05
REPEAT_SECONDS = 0.2  # between interruptions, in case one is swallowed
GRACE_SECONDS = 5.0  # how long compiled code may ignore them before its process is ended
TIMER_RANGE = (1e-6, 1e9)  # the seconds that the system's timers take

Result = TypeVar("Result")

_current = ContextVar["Deadline | None"]("deadline", default=None)


class TimeUp(BaseException):
    """A time limit has passed. It is no `Exception`, so that ordinary handlers let it through."""


class _Stop(BaseException):
    """Carries a passed deadline out to `Deadline.run`, past any handler on the way."""


class Deadline:
    """A moment that lies some `seconds` ahead, or never. After it, work is stopped by `error`."""

    def __init__(self, seconds: float | None, error: type[BaseException] = TimeUp) -> None:
        self.seconds = math.inf if seconds is None else seconds
        self.error = error
        self._end = time.monotonic() + self.seconds

    @property
    def seconds_left(self) -> float:
        return self._end - time.monotonic()

    def check(self) -> None:
        """Raise if the deadline has passed."""
        if self.seconds_left < 0:
            raise self._time_up()

    def run(self, work: Callable[[], Result]) -> Result:
        """Do `work`, whose loops call `check_deadline`.

        It runs in the caller's thread, so nothing is left running when it is stopped. In return, no
        single call within it may take long.
        """
        token = _current.set(self)
        try:
            return work()
        except _Stop:
            raise self._time_up() from None
        finally:
            _current.reset(token)

    @contextmanager
    def interrupting(self, *, may_exit: bool) -> Iterator[None]:
        """Raise in the block when the deadline passes, whatever the block is doing.

        With `may_exit`, compiled code that never returns to Python ends the whole process.
        """
        if self.seconds == math.inf:
            yield
            return
        shortest, longest = TIMER_RANGE
        seconds = min(max(self.seconds_left, shortest), longest)
        in_main_thread = threading.current_thread() is threading.main_thread()
        with ExitStack() as stack:
            if may_exit and sys.__stderr__:
                patience = seconds + GRACE_SECONDS
                faulthandler.dump_traceback_later(patience, file=sys.__stderr__, exit=True)
                stack.callback(faulthandler.cancel_dump_traceback_later)
            if in_main_thread and hasattr(signal, "SIGALRM"):
                stack.enter_context(_raise_by_signal(seconds, self.error))
            else:
                stack.enter_context(_raise_from_thread(seconds, self.error))
            yield
        self.check()

    def _time_up(self) -> BaseException:
        return self.error(f"the time limit of {self.seconds:g} s has passed")


def check_deadline() -> None:
    """Raise if the work that this call is part of has been stopped. Every long loop calls it."""
    deadline = _current.get()
    if deadline is not None and deadline.seconds_left < 0:
        raise _Stop


@contextmanager
def _raise_by_signal(seconds: float, error: type[BaseException]) -> Iterator[None]:
    def ring(*_: object) -> None:
        raise error

    old_handler = signal.signal(signal.SIGALRM, ring)
    old_timer = signal.setitimer(signal.ITIMER_REAL, seconds, REPEAT_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *old_timer)
        signal.signal(signal.SIGALRM, old_handler)


@contextmanager
def _raise_from_thread(seconds: float, error: type[BaseException]) -> Iterator[None]:
    """For other threads and for Windows, which get no signal. It cannot cut a sleep short."""
    finished = threading.Event()
    target = ctypes.c_ulong(threading.get_ident())

    def interrupt() -> None:
        pause = min(seconds, threading.TIMEOUT_MAX)
        while not finished.wait(pause):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(error))
            pause = REPEAT_SECONDS

    threading.Thread(target=interrupt, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
