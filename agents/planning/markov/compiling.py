"""The planner's kernels: compiled once, announced in a terminal, and open to a time limit.

Importing this module imports Numba, so only the modules that hold kernels do.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from numba.core import event

from token_envs.compiled import kernel

from ...support.deadlines import check_deadline
from ...support.progress import is_shown
from ...support.streams import say

__all__ = ["STEPS_PER_CALL", "Index", "kernel", "run_in_slices"]

Index: TypeAlias = Any  # a whole number in a kernel, of whichever width and sign is quickest

# A kernel whose work has no small bound returns after about this many steps of its inner loop.
STEPS_PER_CALL = 10_000_000
NOTICE = "Compiling the planner for large models. This takes some seconds, and is done once."


def run_in_slices(resume: Callable[..., int], count: int, *arguments: object) -> None:
    """Call a kernel until it has done `count` items. It takes and returns the number done."""
    done = 0
    while done < count:
        check_deadline()
        done = resume(done, *arguments)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba tells it of each function that it compiles, and not of those that it has cached."""

    has_spoken = False

    def on_start(self, compiling: event.Event) -> None:
        module = str(compiling.data["dispatcher"].py_func.__module__)
        is_ours = module.startswith(__name__.partition(".markov")[0])
        if is_ours and not self.has_spoken and is_shown(None):
            self.has_spoken = True
            say(NOTICE)

    def on_end(self, compiling: event.Event) -> None:
        pass


class _DeadlineChecker(event.Listener):  # type: ignore[misc]
    """Stops the compiler between two passes. Outside a solve there is no deadline to check."""

    def on_start(self, compiler_pass: event.Event) -> None:
        check_deadline()

    def on_end(self, compiler_pass: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
event.register("numba:run_pass", _DeadlineChecker())
