"""A way in beneath every wrapper, for code that watches an environment or places it in a state.

A position is each bucket's level, followed by the index of the system's state.
"""

from typing import Any

from .arrays import Ints

# A move is the action that took effect, or one of these.
RESET, NO_MOVE = -1, -2


class Tap:
    """Set as an environment's `tap`, it is told of each move before that is made."""

    def single(self, env: Any, move: int) -> list[int] | None:
        """The position in which `env` must land, or None to leave that to chance."""
        raise NotImplementedError

    def batch(self, env: Any, moves: Ints) -> Ints | None:
        """The same for each copy in a batch. A row that ends in -1 is left to chance."""
        raise NotImplementedError
