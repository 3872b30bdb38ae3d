"""The standard streams, which all threads share, and which a windowed program does not have."""

import io
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TextIO

_diverts_prints = ContextVar("diverts_prints", default=False)


def say(text: str, end: str = "\n") -> None:
    """Write to standard error, if there is one."""
    if sys.stderr is not None:
        print(text, end=end, file=sys.stderr, flush=True)


@contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Send what this thread prints to standard error. Other threads print as before."""
    token = _diverts_prints.set(True)
    try:
        with _STDOUT.in_place():
            yield
    finally:
        _diverts_prints.reset(token)


@contextmanager
def streams_that_exist() -> Iterator[None]:
    """Let another library take standard output and standard error for granted."""
    stand_ins = [each for each in (_STDOUT, _STDERR) if each.is_missing()]
    with ExitStack() as stack:
        for stand_in in stand_ins:
            stack.enter_context(stand_in.in_place())
        yield


class _Discard(io.TextIOBase):
    def write(self, text: str) -> int:
        return len(text)


class _StandIn:
    """Takes the place of `sys.stdout` or `sys.stderr` for as long as any thread needs it to."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lock = threading.Lock()
        self._users = 0
        self._original: TextIO | None = None

    def __getattr__(self, attribute: str) -> Any:
        stream = self._original
        if self._name == "stdout" and _diverts_prints.get():
            stream = sys.stderr
        return getattr(stream or _Discard(), attribute)

    def is_missing(self) -> bool:
        """Whether the program has no such stream."""
        current = getattr(sys, self._name)
        return current is None or (current is self and self._original is None)

    @contextmanager
    def in_place(self) -> Iterator[None]:
        with self._lock:
            if not self._users and getattr(sys, self._name) is not self:
                self._original = getattr(sys, self._name)
                setattr(sys, self._name, self)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and getattr(sys, self._name) is self:
                    setattr(sys, self._name, self._original)


_STDOUT = _StandIn("stdout")
_STDERR = _StandIn("stderr")
