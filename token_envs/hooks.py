"""Transition hooks: watch an environment, or choose its next state, from beneath every wrapper.

A *position* is a list of integers that fixes an environment's state. For one sensor it is each
bucket's level, followed by the index of the system's state.

A *move* is the action that took effect, or `RESET`, or `NO_MOVE` for a copy that a batch leaves
alone.

A *pair* is the index of a state and an action in a flattened table. A *trail* is a list to which an
environment adds the pair of each step, or else the move that was no step. A batch adds one array
for all its copies. A fleet has no table, and gives 0 for any step.
"""

from collections.abc import Callable
from typing import Any, Self, TypeVar

from .arrays import Ints, Observation
from .problem import Problem

RESET = -1
NO_MOVE = -2

Result = TypeVar("Result")


class Hookable:
    """An environment, single or batched, that tells a hook of each move before making it.

    Attributes:
        model: The problem that the environment simulates.
        strict: Whether a masked action raises.
        tap: The hook, if there is one.
        _trail: The trail, while somebody wants one. It costs far less time than a hook.
    """

    model: Problem
    strict: bool
    tap: "TransitionHook | None" = None
    _trail: list[Any] | None = None


class HookableEnv(Hookable):
    """A single environment that can be hooked, and put in any state.

    Attributes:
        has_terminated: Whether its last step ended the episode, so that a reset is its restart.
    """

    has_terminated = False

    @property
    def position(self) -> list[int]:
        """The current position."""
        raise NotImplementedError

    def place(self, position: list[int]) -> Observation:
        """Go to `position` with no step, and return the observation there."""
        raise NotImplementedError

    def visit(self, function: Callable[[Self], Result]) -> Result:
        """Return `function(self)`. Called through a vector environment, it runs in the worker."""
        return function(self)


class HookableBatch(Hookable):
    """A native batch that can be hooked."""

    num_envs: int

    @property
    def position(self) -> Ints:
        """The current positions, one row for each copy."""
        raise NotImplementedError


class TransitionHook:
    """Set as an environment's `tap`, it is called before each move."""

    def single(self, env: HookableEnv, move: int) -> list[int] | None:
        """Return the position in which `env` must land, or None to leave that to chance."""
        raise NotImplementedError

    def batch(self, env: HookableBatch, moves: Ints) -> Ints | None:
        """The same for each copy in a batch. A row that ends in -1 is left to chance."""
        raise NotImplementedError
