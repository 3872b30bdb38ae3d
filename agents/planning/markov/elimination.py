"""Solve the linear systems of a Markov chain, however rarely it leaves a set of states.

The matrix is I − P, given as the flows between states and each state's flow out of the set.
LU finds each pivot by subtraction, which loses a small exit beside large flows. That shows, since
the exits must solve to all ones. Elimination then sums each pivot from what flows out instead
(Grassmann, Taksar and Heyman, 1985), which is slower but never subtracts.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from token_envs.arrays import Bools, Floats

from ...support.deadlines import check_deadline

DENSE = 0.05  # the share of entries from which dense arithmetic is the faster
FEW = 200


def factorise(flows: Any, exits: Floats, accuracy: float) -> Any:
    """Something with SuperLU's `solve`. Flows from a state to itself are ignored."""
    flows = without_loops(flows)
    return checked_lu(flows, exits, accuracy) or Elimination(flows, exits)


def checked_lu(flows: Any, exits: Floats, accuracy: float) -> Any:
    """The LU for flows without loops, or None if it falls short."""
    with suppress(RuntimeError):  # a pivot was lost altogether
        factors = dominant_lu(outflow(flows, exits))
        if np.abs(factors.solve(exits) - 1).max() <= accuracy:
            return factors
    return None


def outflow(flows: Any, exits: Floats) -> Any:
    """I − P, for flows without loops. The diagonal is a sum, since 1 − p would cancel."""
    size = exits.size
    totals = flows @ np.ones(size) + exits
    return (sparse.csr_array((totals, np.arange(size), np.arange(size + 1))) - flows).tocsc()


def without_loops(flows: Any) -> Any:
    flows = flows.tocsr(copy=True)
    flows.data[flows.indices == origins_of(flows)] = 0
    flows.eliminate_zeros()
    return flows


def origins_of(matrix: Any) -> Any:
    """The row of each entry of a matrix in compressed sparse row form."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def dominant_lu(matrix: Any) -> Any:
    """LU of a diagonally dominant matrix, which needs no pivoting and so stays sparse."""
    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options)


class Elimination:
    """Removes states in rounds, as many at once as do not touch, and inverts what is left."""

    def __init__(self, flows: Any, exits: Floats) -> None:
        self.rounds = []
        with np.errstate(all="ignore"):  # callers look for what is not finite
            while exits.size > FEW and flows.nnz < DENSE * exits.size**2:
                check_deadline()
                gone = _apart(flows)
                leaving, staying = flows[gone][:, ~gone], flows[~gone]
                pivots, entering = leaving.sum(axis=1) + exits[gone], staying[:, gone]
                self.rounds.append((gone, pivots, leaving, entering))
                through = entering @ sparse.diags_array(1 / pivots)
                exits = exits[~gone] + through @ exits[gone]
                flows = without_loops(staying[:, ~gone] + through @ leaving)
            self.inverse = _inverse(flows.toarray(), exits)

    def solve(self, right: Floats, trans: str = "N") -> Floats:
        steps = [
            (g, p, *((out, to) if trans == "N" else (to.T, out.T))) for g, p, out, to in self.rounds
        ]
        with np.errstate(all="ignore"):
            kept = []
            for gone, pivots, _, entering in steps:
                kept.append(right[gone])
                right = right[~gone] + entering @ (right[gone] / pivots)
            rest: Floats = (self.inverse if trans == "N" else self.inverse.T) @ right
            for gone, pivots, leaving, _ in reversed(steps):
                whole = np.empty(gone.size)
                whole[gone], whole[~gone] = (kept.pop() + leaving @ rest) / pivots, rest
                rest = whole
        return rest


def _apart(flows: Any) -> Bools:
    """States whose removal adds fewer entries than that of any neighbour."""
    size, origins = flows.shape[0], origins_of(flows)
    fill = np.diff(flows.indptr) * np.bincount(flows.indices, minlength=size)
    rank = fill + np.random.default_rng(0).random(size)
    chosen = fill <= 4 * np.quantile(fill, 0.25)
    chosen[np.where(rank[origins] > rank[flows.indices], origins, flows.indices)] = False
    return np.asarray(chosen)


def _inverse(flows: Floats, exits: Floats) -> Floats:
    if exits.size <= 1:
        return np.diag(1 / exits)
    check_deadline()
    one, two = slice(exits.size // 2), slice(exits.size // 2, None)
    first = _inverse(flows[one, one], exits[one] + flows[one, two].sum(axis=1))
    onward, back = first @ flows[one, two], flows[two, one] @ first
    second = _inverse(flows[two, two] + flows[two, one] @ onward, exits[two] + back @ exits[one])
    across = onward @ second
    return np.block([[first + across @ back, across], [second @ back, second]])
