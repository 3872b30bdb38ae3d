"""A system's transition probabilities, as sparse rows."""

from typing import NamedTuple

from .arrays import Floats, Ints

# How far a row's total may miss 1. It is wide enough for probabilities in single precision.
ROUNDING = 1e-6


class Rows(NamedTuple):
    """Distributions over states, in compressed sparse row form. No entry is zero."""

    bounds: Ints
    successors: Ints
    probabilities: Floats

    def __deepcopy__(self, memo: object) -> "Rows":
        """Rows never change, so copies share them. `gym.make` copies its arguments repeatedly."""
        return self
