"""Factorise I − P in the way that suits its size, or refuse if that would take too much."""

from typing import Protocol, cast

from token_envs.arrays import Floats

from ..matrices import Matrix, without_loops
from ..sizes import is_large
from .rounds import EliminationInRounds
from .superlu import checked_lu, has_little_fill


class Factors(Protocol):
    """A factorised matrix, as SciPy's `SuperLU` is."""

    def solve(self, right_side: Floats, trans: str = "N") -> Floats:
        """Solve the system, or with `trans="T"` its transpose."""


def factorise(flows: Matrix, exits: Floats, accuracy: float) -> Factors:
    """Factors whose solutions have at least this relative accuracy."""
    if is_large(exits.size):
        from .minimum_degree import MinimumDegree

        return MinimumDegree(flows).finish().factorise(flows.data, exits)

    flows = without_loops(flows)
    if has_little_fill(flows):
        factors = checked_lu(flows, exits, accuracy)
        if factors is not None:
            return cast(Factors, factors)
    return EliminationInRounds(flows, exits)
