"""What happens when a named method cannot finish."""

from collections.abc import Callable
from typing import TypeVar

from ..support.errors import warn
from .errors import CannotFinish

Result = TypeVar("Result")


def by_method_or_auto(solve_by: Callable[[str], Result], method: str) -> Result:
    """The method's own answer. If it has none, a warning says so, and "auto" starts afresh."""
    if method != "auto":
        try:
            return solve_by(method)
        except CannotFinish as reason:
            warn(f'method "{method}" could not finish, so "auto" gives the answer: {reason}')
    return solve_by("auto")
