"""An approximate minimum degree ordering (Amestoy, Davis and Duff, 1996) that counts the fill.

Eliminating a state joins all its neighbours to one another, so the state with the fewest goes next.
The joins are not stored one by one. An eliminated state becomes an *element*, which lists its
neighbours, and each of those lists the element. The elements are then the columns of the factors.

So the cost of an elimination is known before any of it is paid, and the search stops as soon as
that passes an allowance. SuperLU's own ordering can be neither asked for alone nor stopped.
"""

import math
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats

from ....support.deadlines import check_deadline
from ...errors import SolverError
from ..compiling import STEPS_PER_CALL, Index, kernel
from ..matrices import Indices, Matrix, blocks_of, csr, stacked, unsigned
from .gth import Ordering

# The cost of an elimination is counted in multiplications. One entry of the factors costs as much
# as `ENTRY_COST` of them, to order and to store.
ENTRY_COST = 50
MAX_COST = 1e12  # about half an hour
MAX_ENTRIES = 250_000_000  # 5 GB

NONE = -1
LIVE, HUB, ELEMENT, ABSORBED = range(4)


class _Graph(NamedTuple):
    """The quotient graph. A state's list holds its elements first, and then its neighbours."""

    kinds: Indices  # by state
    list_starts: Indices
    n_elements: Indices
    list_lengths: Indices
    lists: Indices
    ranks: Indices  # when each element was eliminated
    order: Indices  # and the other way round
    member_bounds: Indices  # by rank
    members: Indices


class _Queues(NamedTuple):
    """The live states, in one circular list for each degree. Its head is the number of states + it.

    A state whose degree has just changed goes to the back. The pivots are then spread over the
    graph, which gives less fill than growing one element does.
    """

    following: Indices
    preceding: Indices


class MinimumDegree:
    """The search for an ordering of a chain's states. It can be taken further step by step.

    A *hub*, such as the state to which every age resets, would be looked at again for each of its
    neighbours. Hubs are left to the end, and counted as all joined to one another.

    Attributes:
        cost: Of eliminating the states that have been ordered so far.
    """

    def __init__(self, flows: Matrix) -> None:
        self._flows = flows
        n_states = flows.shape[0]
        pattern = csr(np.ones(flows.nnz, np.bool_), flows.indices, flows.indptr, n_states)
        neighbours = pattern + pattern.T
        check_deadline()
        degrees = np.diff(neighbours.indptr).astype(np.int32)
        is_hub = degrees > max(3 * math.sqrt(n_states), 10 * degrees.mean())
        self._hubs = np.flatnonzero(is_hub)
        self._n_live = n_states - self._hubs.size
        self._n_ordered = 0
        self.cost = self._hubs.size**3 / 6

        self._graph = _Graph(
            kinds=np.where(is_hub, HUB, LIVE).astype(np.int8),
            list_starts=neighbours.indptr.astype(np.int32),
            n_elements=np.zeros(n_states, np.int32),
            list_lengths=degrees.copy(),
            lists=unsigned(neighbours.indices),
            ranks=np.zeros(n_states, np.int32),
            order=np.zeros(n_states, np.int32),
            member_bounds=np.zeros(n_states + 1, np.int32),
            members=np.empty(neighbours.nnz + n_states, np.uint32),
        )
        alone = np.arange(2 * n_states + 1, dtype=np.uint32)
        self._queues = _Queues(alone, alone.copy())
        _enqueue_all(tuple(self._queues), self._graph.kinds, degrees)
        self._scratch = tuple(np.full((3, n_states), NONE, np.int32))

    def within(self, allowance: float) -> Ordering | None:
        """The ordering, or None if its elimination would cost more than `allowance`."""
        allowance = min(allowance, MAX_COST)
        while self._n_ordered < self._n_live and self.cost <= allowance:
            check_deadline()
            if not self._make_room():
                return None
            arrays = tuple(self._graph), tuple(self._queues), self._scratch
            cost = np.array([self.cost])
            self._n_ordered = _order(self._n_ordered, self._n_live, *arrays, cost, float(allowance))
            self.cost = cost.item()
        if self.cost > allowance:
            return None
        return self._ordering()

    def finish(self) -> Ordering:
        """The ordering, if its elimination can be afforded at all."""
        ordering = self.within(MAX_COST)
        if ordering is None:
            raise SolverError(
                f"a chain of {self._flows.shape[0]:,} states mixes too slowly for iteration, and "
                "is too well connected for elimination"
            )
        return ordering

    def _make_room(self) -> bool:
        """See that one more element fits, unless the factors would be too large."""
        graph = self._graph
        needed = int(graph.member_bounds[self._n_ordered]) + graph.kinds.size
        if needed > MAX_ENTRIES:
            return False
        if needed > graph.members.size:
            members = np.empty(min(2 * needed, MAX_ENTRIES), np.uint32)
            members[: graph.members.size] = graph.members
            self._graph = graph._replace(members=members)
        return True

    def _ordering(self) -> Ordering:
        graph = self._graph
        n_states = graph.kinds.size
        graph.order[self._n_live :] = self._hubs
        graph.ranks[self._hubs] = np.arange(self._n_live, n_states)

        blocks = []
        bounds = graph.member_bounds[: self._n_live + 1]
        for ranks in blocks_of(bounds):
            own_bounds = bounds[ranks.start : ranks.stop + 1]
            members = graph.ranks[graph.members[own_bounds[0] : own_bounds[-1]]]
            ones = np.ones(members.size, np.bool_)
            block = csr(ones, members, own_bounds - own_bounds[0], n_states)
            block.sort_indices()
            blocks.append(block)
        if self._hubs.size:
            _, later_hubs = np.triu_indices(self._hubs.size, 1)
            hub_bounds = np.append(0, np.arange(self._hubs.size)[::-1].cumsum())
            ones = np.ones(later_hubs.size, np.bool_)
            blocks.append(csr(ones, self._n_live + later_hubs, hub_bounds, n_states))
        return Ordering(self._flows, graph.order, stacked(blocks), self.cost)


@kernel
def _order(
    rank: int,
    n_live: int,
    graph_arrays: tuple[Indices, ...],
    queue_arrays: tuple[Indices, ...],
    scratch: tuple[Indices, ...],
    cost: Floats,
    allowance: float,
) -> int:
    """Order more states, and return how many are done."""
    graph = _Graph(*graph_arrays)
    queues = _Queues(*queue_arrays)
    marks, outside, counted_at = scratch
    n_states = graph.kinds.size
    first_member = graph.member_bounds[rank]
    last_start = min(graph.members.size - n_states, first_member + STEPS_PER_CALL // 10)

    least_degree = 0
    while rank < n_live and cost[0] <= allowance and graph.member_bounds[rank] <= last_start:
        while queues.following[n_states + least_degree] >= n_states:
            least_degree += 1
        pivot = queues.following[n_states + least_degree]
        _dequeue(queues, pivot)
        _make_element(graph, pivot, rank, marks)
        first = graph.member_bounds[rank]
        last = graph.member_bounds[rank + 1]
        _count_outside(graph, first, last, rank, outside, counted_at)

        for member in range(first, last):
            state = graph.members[member]
            if graph.kinds[state] == LIVE:
                others = _update_list(graph, state, pivot, rank, marks, outside)
                degree = min(others + last - first - 1, n_states - rank - 2)
                if others == 0:  # it adds no fill, so it goes next
                    degree = 0
                _dequeue(queues, state)
                _enqueue(queues, state, n_states + degree)
                least_degree = min(least_degree, degree)
        cost[0] += (last - first) * ((last - first) / 2 + ENTRY_COST)
        rank += 1
    return rank


@kernel
def _make_element(graph: _Graph, pivot: int, rank: int, marks: Indices) -> None:
    """List the pivot's neighbours, and mark them with `rank`. It absorbs its own elements."""
    end = graph.member_bounds[rank]
    marks[pivot] = rank
    start = graph.list_starts[pivot]
    for entry in range(start, start + graph.list_lengths[pivot]):
        other = graph.lists[entry]
        if graph.kinds[other] == ELEMENT:
            graph.kinds[other] = ABSORBED
            own_rank = graph.ranks[other]
            for member in range(graph.member_bounds[own_rank], graph.member_bounds[own_rank + 1]):
                state = graph.members[member]
                if marks[state] != rank:
                    marks[state] = rank
                    graph.members[end] = state
                    end += 1
        elif graph.kinds[other] != ABSORBED and marks[other] != rank:
            marks[other] = rank
            graph.members[end] = other
            end += 1
    graph.kinds[pivot] = ELEMENT
    graph.ranks[pivot] = rank
    graph.order[rank] = pivot
    graph.member_bounds[rank + 1] = end


@kernel
def _count_outside(
    graph: _Graph, first: int, last: int, rank: int, outside: Indices, counted_at: Indices
) -> None:
    """For each element that meets the new one, count its members that are outside the new one."""
    for member in range(first, last):
        state = graph.members[member]
        start = graph.list_starts[state]
        for entry in range(start, start + graph.n_elements[state]):
            element = graph.lists[entry]
            if counted_at[element] != rank:
                counted_at[element] = rank
                own_rank = graph.ranks[element]
                outside[element] = graph.member_bounds[own_rank + 1] - graph.member_bounds[own_rank]
            outside[element] -= 1


@kernel
def _update_list(
    graph: _Graph, state: int, pivot: int, rank: int, marks: Indices, outside: Indices
) -> int:
    """Put the new element in the place of all that it covers. Bound the neighbours outside it."""
    start = graph.list_starts[state]
    first_neighbour = start + graph.n_elements[state]
    end = start
    others = 0
    for entry in range(start, first_neighbour):
        element = graph.lists[entry]
        if outside[element] == 0:
            graph.kinds[element] = ABSORBED
        if graph.kinds[element] == ELEMENT:
            others += outside[element]
            graph.lists[end] = element
            end += 1
    end_of_elements = end
    for entry in range(first_neighbour, start + graph.list_lengths[state]):
        neighbour = graph.lists[entry]
        if marks[neighbour] != rank:
            others += 1
            graph.lists[end] = neighbour
            end += 1

    # The pivot or one of its elements has left the list, so there is room.
    graph.lists[end] = graph.lists[end_of_elements]
    graph.lists[end_of_elements] = pivot
    graph.n_elements[state] = end_of_elements + 1 - start
    graph.list_lengths[state] = end + 1 - start
    return others


@kernel
def _enqueue_all(queue_arrays: tuple[Indices, ...], kinds: Indices, degrees: Indices) -> None:
    queues = _Queues(*queue_arrays)
    for state in range(kinds.size):
        if kinds[state] == LIVE:
            _enqueue(queues, np.uint32(state), kinds.size + degrees[state])


@kernel
def _enqueue(queues: _Queues, state: Index, head: int) -> None:
    last = queues.preceding[head]
    queues.following[last] = state
    queues.preceding[state] = last
    queues.following[state] = head
    queues.preceding[head] = state


@kernel
def _dequeue(queues: _Queues, state: int) -> None:
    queues.preceding[queues.following[state]] = queues.preceding[state]
    queues.following[queues.preceding[state]] = queues.following[state]
