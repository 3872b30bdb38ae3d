"""GTH elimination with SciPy's sparse products, for small chains.

Each round removes many states that do not touch one another. What is left is dense, and is inverted
by halves.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from token_envs.arrays import Bools, Floats

from ....support.deadlines import check_deadline
from ..matrices import Matrix, origins_of, without_loops

DENSE = 0.05  # the share of entries from which dense arithmetic is the faster
FEW = 200  # states


class _Round(NamedTuple):
    is_removed: Bools
    pivots: Floats
    leaving: Matrix  # the flows from the removed states to the others
    entering: Matrix  # and back

    def transposed(self) -> "_Round":
        return _Round(self.is_removed, self.pivots, self.entering.T, self.leaving.T)


class EliminationInRounds:
    """The `Factors` of flows without loops. Overflow gives numbers that are not finite."""

    @np.errstate(all="ignore")
    def __init__(self, flows: Matrix, exits: Floats) -> None:
        self._rounds = []
        while exits.size > FEW and flows.nnz < DENSE * exits.size**2:
            check_deadline()
            is_removed = _independent_states(flows)
            kept_rows = flows[~is_removed]
            leaving = flows[is_removed][:, ~is_removed]
            entering = kept_rows[:, is_removed]
            pivots = leaving.sum(axis=1) + exits[is_removed]
            self._rounds.append(_Round(is_removed, pivots, leaving, entering))

            passing_through = entering @ sparse.diags_array(1 / pivots)
            exits = exits[~is_removed] + passing_through @ exits[is_removed]
            flows = without_loops(kept_rows[:, ~is_removed] + passing_through @ leaving)
        self._inverse = _dense_inverse(flows.toarray(), exits)

    @np.errstate(all="ignore")
    def solve(self, right_side: Floats, trans: str = "N") -> Floats:
        """Solve the system, or with `trans="T"` its transpose."""
        rounds = self._rounds
        inverse = self._inverse
        if trans == "T":
            rounds = [each.transposed() for each in rounds]
            inverse = inverse.T

        removed_sides = []
        for is_removed, pivots, _, entering in rounds:
            removed_sides.append(right_side[is_removed])
            right_side = right_side[~is_removed] + entering @ (right_side[is_removed] / pivots)
        solution = inverse @ right_side
        for is_removed, pivots, leaving, _ in reversed(rounds):
            wider = np.empty(is_removed.size)
            wider[is_removed] = (removed_sides.pop() + leaving @ solution) / pivots
            wider[~is_removed] = solution
            solution = wider
        return solution


def _independent_states(flows: Matrix) -> Bools:
    """States whose removal adds few entries, and fewer than that of any neighbour."""
    n_states = flows.shape[0]
    origins = origins_of(flows)
    fill = np.diff(flows.indptr) * np.bincount(flows.indices, minlength=n_states)
    ranks = fill + np.random.default_rng(0).random(n_states)
    is_chosen = fill <= 4 * np.quantile(fill, 0.25)
    worse_ends = np.where(ranks[origins] > ranks[flows.indices], origins, flows.indices)
    is_chosen[worse_ends] = False
    return np.asarray(is_chosen)


def _dense_inverse(flows: Floats, exits: Floats) -> Floats:
    """Invert on the first half of the states, and then on the chain watched in the second."""
    if exits.size <= 1:
        return np.diag(1 / exits)
    check_deadline()
    one = slice(exits.size // 2)
    two = slice(exits.size // 2, None)
    first = _dense_inverse(flows[one, one], exits[one] + flows[one, two].sum(axis=1))
    onward = first @ flows[one, two]
    back = flows[two, one] @ first
    watched_flows = flows[two, two] + flows[two, one] @ onward
    second = _dense_inverse(watched_flows, exits[two] + back @ exits[one])
    across = onward @ second
    return np.block([[first + across @ back, across], [second @ back, second]])
