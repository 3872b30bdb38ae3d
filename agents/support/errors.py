"""Report errors and warnings at the place in the user's code that caused them."""

import inspect
import os
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import cast

from .streams import prints_to_stderr

OWN_FOLDER = f"{Path(__file__).parents[1]}{os.sep}"

# `warnings.catch_warnings` acts on every thread, and two threads that use it at once can leave each
# other's filters in place for good. These two belong to one thread.
_collected = ContextVar[list[Warning] | None]("collected", default=None)
_is_ignoring = ContextVar("is_ignoring", default=False)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning in the name of the nearest caller outside this package."""
    collected = _collected.get()
    if collected is not None:
        collected.append(category(message))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(OWN_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Put this thread's calls of `warn` in a list, and do not issue them."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


class _MatchesWhileIgnoring(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_ignoring.get()


class _IgnoredHere(Warning, metaclass=_MatchesWhileIgnoring):
    """As a filter's category, it matches any warning of a thread that is `ignoring_warnings`."""


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Ignore this thread's warnings, whichever library they come from."""
    token = _is_ignoring.set(True)
    try:
        with _filtering(("ignore", None, _IgnoredHere, None, 0)):
            yield
    finally:
        _is_ignoring.reset(token)


def ignoring_message(beginning: str) -> AbstractContextManager[None]:
    """Ignore one warning, even if it comes from another library's own thread."""
    return _filtering(("ignore", re.compile(beginning), Warning, None, 0))


@contextmanager
def _filtering(entry: object) -> Iterator[None]:
    """Add one filter, and then take that one away, whatever else has changed meanwhile."""
    filters = cast(list[object], warnings.filters)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters have been reset
            filters.remove(entry)


@contextmanager
def running_users_code(context: str) -> Iterator[None]:
    """Send prints to standard error, and turn a bug into a `ValueError` that says where it is."""
    try:
        with prints_to_stderr():
            yield
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"{context}: {one_line(error)}") from error


def one_line(error: BaseException) -> str:
    """An exception as one line, with the place where it was raised unless it is our refusal."""
    if error.__context__ is not None and not error.__suppress_context__:
        error = error.__context__
    text = f"{type(error).__name__}: {error}"

    frames = traceback.extract_tb(error.__traceback__)
    if frames:
        file = frames[-1].filename
        is_generated = file.startswith("<")
        is_our_refusal = type(error) is ValueError and file.startswith(OWN_FOLDER)
        if not (is_generated or is_our_refusal):
            text += f" ({file}, line {frames[-1].lineno})"
    return " ".join(text.split())
