"""Factorise I − P in the way that suits its size.

A small chain goes to SciPy's SuperLU, with a check that its subtractions lost nothing.
"""

from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from token_envs.arrays import Floats

from ..matrices import Matrix, csr, is_large, origins_of, without_loops
from .rounds import EliminationInRounds

SuperLU: TypeAlias = Any

# Multiplications. A call cannot be interrupted, and so many take a fraction of a second.
MAX_WORK = 1e9
# An envelope that saves so much over a dense matrix shows structure. SuperLU then does far better.
STRUCTURED = 0.3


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


def has_little_fill(flows: Matrix) -> bool:
    """Whether LU will be quick on a small chain.

    No fill falls outside the envelope of a banded ordering, and SuperLU's own does better.
    """
    n_states = flows.shape[0]
    dense_work = n_states**3 / 3
    if dense_work <= MAX_WORK:
        return True
    positions = np.argsort(reverse_cuthill_mckee(flows))
    ends = positions[origins_of(flows)], positions[flows.indices]
    widths = np.zeros(n_states, np.int64)
    np.maximum.at(widths, np.maximum(*ends), abs(ends[0] - ends[1]))
    return bool(widths @ widths <= max(MAX_WORK, STRUCTURED * dense_work))


def checked_lu(flows: Matrix, exits: Floats, accuracy: float) -> SuperLU | None:
    """The LU for flows without loops, or None if it falls short.

    Every state is left in the end, so the exits must solve to all ones.
    """
    try:
        factors = unchecked_lu(flows, exits)
    except RuntimeError:  # a pivot was lost altogether
        return None
    if not abs(factors.solve(exits) - 1).max() <= accuracy:
        return None
    return factors


def unchecked_lu(flows: Matrix, exits: Floats) -> SuperLU:
    """The LU for flows without loops. The matrix is diagonally dominant, so needs no pivoting."""
    n_states = exits.size
    outflows = flows @ np.ones(n_states) + exits  # 1 − P(s | s) would cancel
    diagonal = csr(outflows, np.arange(n_states), np.arange(n_states + 1), n_states)
    matrix = sparse.csc_array(diagonal - flows)
    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options)
