"""Compiled GTH elimination (Grassmann, Taksar and Heyman, 1985), for large chains.

Eliminating state k sends what flows into it on to where it leads:

    pivot(k)    =  exit(k) + Σ flow(k, j)            over the states j that are left
    flow(i, j) +=  flow(i, k) flow(k, j) / pivot(k)
    exit(i)    +=  flow(i, k) exit(k) / pivot(k)

Each state gathers these updates when its own turn comes, as in a left-looking factorisation.
"""

from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Array, Floats

from ..compiling import STEPS_PER_CALL, kernel, run_in_slices
from ..matrices import Indices, Matrix, unsigned

NONE = -1


class Ordering:
    """An order of elimination with the pattern of its factors. It serves any flows of one pattern.

    Args:
        flows: Only the places of its entries matter.
        order: The states, first to last. A state's *rank* is its place there.
        pattern: For each rank, the later ranks that are joined to it, in rising order.
        cost: Of one factorisation, in multiplications.
    """

    def __init__(self, flows: Matrix, order: Indices, pattern: Matrix, cost: float) -> None:
        self.order = unsigned(order)
        self.bounds = unsigned(pattern.indptr)
        self.later = unsigned(pattern.indices)
        self.cost = cost

        # A supernode is a run of ranks, each joined to the next and to just what that one is.
        lengths = np.diff(pattern.indptr)
        ranks_before = np.flatnonzero(lengths[:-1] == lengths[1:] + 1)
        is_joined = pattern.indices[pattern.indptr[ranks_before]] == ranks_before + 1
        is_first = np.ones(order.size, np.bool_)
        is_first[ranks_before[is_joined] + 1] = False
        self._supernodes = is_first.cumsum(dtype=np.uint32)

        ranks = np.empty(order.size, np.uint32)
        ranks[order] = np.arange(order.size)
        self._places = np.empty(flows.nnz, np.int64)
        rows = unsigned(flows.indptr), unsigned(flows.indices)
        run_in_slices(_locate, order.size, *rows, ranks, self.bounds, self.later, self._places)

    def factorise(self, flow_data: Floats, exits: Floats) -> "GthFactors":
        """Factorise the flows that have these entries, in the places of the original ones."""
        n_entries = self.later.size
        entries = np.bincount(self._places, flow_data, 2 * n_entries + 1).astype(float, copy=False)
        outgoing = entries[:n_entries]
        incoming = entries[n_entries:-1]

        n_states = exits.size
        pivots = np.empty(n_states)
        gathered = np.empty((n_states, 2))
        links = np.full((3, n_states), NONE, np.int32)
        summed = np.zeros((2, n_states))
        arrays = self.bounds, self.later, self._supernodes, outgoing, incoming, pivots
        run_in_slices(_eliminate, n_states, arrays, exits[self.order], gathered, summed, links)
        return GthFactors(self, outgoing, incoming, pivots)


@dataclass(frozen=True, eq=False)
class GthFactors:
    """Each state's flows to and from later ones, over its pivot, at the time of its elimination."""

    ordering: Ordering
    outgoing: Floats
    incoming: Floats
    pivots: Floats

    def solve(self, right_side: Floats, trans: str = "N") -> Floats:
        """Solve the system, or with `trans="T"` its transpose."""
        solution = np.array(right_side, np.float64)
        substitute(*self.arrays(trans), solution)
        return solution

    def arrays(self, trans: str = "N") -> tuple[Array, Array, Array, Floats, Floats, Floats]:
        """The arguments of `substitute`, but for its vector."""
        lower = self.incoming
        upper = self.outgoing
        if trans == "T":
            lower, upper = upper, lower
        ordering = self.ordering
        return ordering.order, ordering.bounds, ordering.later, lower, upper, self.pivots


@kernel
def _locate(
    first: int,
    bounds: Indices,
    targets: Indices,
    ranks: Indices,
    later_bounds: Indices,
    later: Indices,
    places: Indices,
) -> int:
    """Find each flow's place: among the outgoing, after them among the incoming, or last of all."""
    for state in range(first, ranks.size):
        if bounds[state] > bounds[first] + STEPS_PER_CALL // 10:
            return state
        for entry in range(bounds[state], bounds[state + 1]):
            origin = ranks[state]
            target = ranks[targets[entry]]
            if origin == target:
                places[entry] = 2 * later.size
                continue
            low = np.int64(later_bounds[min(origin, target)])
            high = np.int64(later_bounds[min(origin, target) + 1])
            while high - low > 1:
                middle = (low + high) // 2
                if later[middle] <= max(origin, target):
                    low = middle
                else:
                    high = middle
            places[entry] = low if origin < target else later.size + low
    return ranks.size


@kernel
def _eliminate(
    first: int,
    arrays: tuple[Array, ...],
    exits: Floats,
    gathered: Floats,
    summed: Floats,
    links: Indices,
) -> int:
    """Eliminate more states, and return how many are done.

    Each eliminated state waits in the linked list of the next state that it is joined to. The
    updates of one supernode are `summed` side by side, and only then `gathered` by rank.
    """
    bounds, later, supernodes, outgoing, incoming, pivots = arrays
    heads = links[0]
    following = links[1]
    next_entries = links[2]
    steps = 0
    for k in range(first, pivots.size):
        if steps > 10 * STEPS_PER_CALL:
            return k
        for entry in range(bounds[k], bounds[k + 1]):
            gathered[later[entry], 0] = outgoing[entry]
            gathered[later[entry], 1] = incoming[entry]

        earlier = heads[k]
        while earlier != NONE:
            joining = np.uint64(next_entries[earlier])
            rest = joining + np.uint64(1)
            n_rest = np.uint64(bounds[earlier + 1]) - rest
            exits[k] += incoming[joining] * exits[earlier]
            flow_to_it = incoming[joining] * pivots[earlier]
            flow_from_it = outgoing[joining] * pivots[earlier]
            for i in range(n_rest):
                summed[0, i] += flow_to_it * outgoing[rest + i]
                summed[1, i] += flow_from_it * incoming[rest + i]

            after = following[earlier]
            if after == NONE or supernodes[after] != supernodes[earlier]:
                for i in range(n_rest):
                    gathered[later[rest + i], 0] += summed[0, i]
                    gathered[later[rest + i], 1] += summed[1, i]
                    summed[0, i] = 0
                    summed[1, i] = 0
            if n_rest > 0:
                next_entries[earlier] = rest
                following[earlier] = heads[later[rest]]
                heads[later[rest]] = earlier
            earlier = after
            steps += int(np.int64(n_rest)) + 20

        pivot = exits[k]
        for entry in range(bounds[k], bounds[k + 1]):
            pivot += gathered[later[entry], 0]
        pivots[k] = pivot
        for entry in range(bounds[k], bounds[k + 1]):
            outgoing[entry] = gathered[later[entry], 0] / pivot
            incoming[entry] = gathered[later[entry], 1] / pivot
        if bounds[k] < bounds[k + 1]:
            next_entries[k] = bounds[k]
            following[k] = heads[later[bounds[k]]]
            heads[later[bounds[k]]] = k
    return pivots.size


@kernel
def substitute(
    order: Indices,
    bounds: Indices,
    later: Indices,
    lower: Floats,
    upper: Floats,
    pivots: Floats,
    vector: Floats,
) -> None:
    """Forward and back substitution, which turn a right side into the solution."""
    x = np.empty(order.size)
    for k in range(x.size):
        x[k] = vector[order[k]]
    for k in range(x.size):
        carried = x[k]
        for entry in range(bounds[k], bounds[k + 1]):
            x[later[entry]] += lower[entry] * carried
    for k in range(x.size - 1, -1, -1):
        total = x[k] / pivots[k]
        for entry in range(bounds[k], bounds[k + 1]):
            total += upper[entry] * x[later[entry]]
        x[k] = total
        vector[order[k]] = total
