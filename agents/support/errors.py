"""Report errors and warnings at the place in the user's code that caused them."""

import inspect
import os
import re
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import cast

from .caveats import Caveat
from .streams import prints_to_stderr

OWN_FOLDER = f"{Path(__file__).parents[1]}{os.sep}"

# `warnings.catch_warnings` acts on every thread, and two threads that use it at once can leave each
# other's filters in place for good. These two belong to one thread.
_listeners = ContextVar[tuple[Callable[[Warning], bool], ...]]("listeners", default=())
_is_ignoring = ContextVar("is_ignoring", default=False)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning in the name of the nearest caller outside this package."""
    if any(takes_it(category(message)) for takes_it in reversed(_listeners.get())):
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(OWN_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(str(message), category, stacklevel=level)


def warn_of(caveats: Iterable[Caveat], *kinds: str) -> None:
    """Issue the grave caveats of these kinds."""
    for caveat in caveats:
        if caveat.kind in kinds and caveat._is_grave:
            warn(caveat)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Put this thread's calls of `warn` in a list, and do not issue them."""
    collected: list[Warning] = []

    def collect(warning: Warning) -> bool:
        collected.append(warning)
        return True

    with _listening(collect):
        yield collected


@contextmanager
def gathering_caveats(*, quietly: bool = False) -> Iterator[list[Caveat]]:
    """List each caveat that this thread gives to `warn`. It is still issued, unless `quietly`."""
    caveats: list[Caveat] = []

    def gather(warning: Warning) -> bool:
        if not isinstance(warning.args[0], Caveat):
            return False
        caveats.append(warning.args[0])
        return quietly

    with _listening(gather):
        yield caveats


@contextmanager
def _listening(listener: Callable[[Warning], bool]) -> Iterator[None]:
    """The innermost listener hears a warning first. It returns whether that ends there."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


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
