"""Stop a run that passes its time limit."""

import ctypes
import faulthandler
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

REPEAT_SECONDS = 0.2
# How long a worker may ignore the interruption, in compiled code, before it is ended.
GRACE_SECONDS = 5.0


class TimeUp(BaseException):
    """Not an `Exception`, so that an agent's own handlers let it pass."""


class Clock:
    """Adds up the time spent in `running`. With `may_exit`, it can end the whole process."""

    def __init__(self, limit: float | None, may_exit: bool) -> None:
        self.left, self.may_exit = limit, may_exit

    @contextmanager
    def running(self) -> Iterator[None]:
        if self.left is None:
            yield
            return
        began, seconds = time.monotonic(), min(self.left, 1e9)  # the most that timers take
        with ExitStack() as undo:
            if self.may_exit and sys.__stderr__:
                faulthandler.dump_traceback_later(
                    seconds + GRACE_SECONDS, file=sys.__stderr__, exit=True
                )
                undo.callback(faulthandler.cancel_dump_traceback_later)
            signals = threading.current_thread() is threading.main_thread()
            with (_alarm if signals and hasattr(signal, "SIGALRM") else _nudges)(seconds):
                yield
        self.left -= time.monotonic() - began
        if self.left <= 0:
            raise TimeUp


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    def ring(*_: Any) -> None:
        raise TimeUp

    handler = signal.signal(signal.SIGALRM, ring)
    timer = signal.setitimer(signal.ITIMER_REAL, seconds, REPEAT_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)


@contextmanager
def _nudges(seconds: float) -> Iterator[None]:
    """For Dask's threads and for Windows, which get no signal. It cannot cut a sleep short."""
    finished, thread = threading.Event(), ctypes.c_ulong(threading.get_ident())

    def nudge() -> None:
        wait = seconds
        while not finished.wait(min(wait, threading.TIMEOUT_MAX)):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(TimeUp))
            wait = REPEAT_SECONDS

    threading.Thread(target=nudge, daemon=True).start()
    try:
        yield
    finally:
        finished.set()
