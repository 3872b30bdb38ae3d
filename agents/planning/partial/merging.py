"""Merge the nodes of a controller that act alike.

Two nodes can be one if they give the same answer at each observation that both can meet, and their
next nodes can then be one too. The fewest nodes are NP-hard to find (Pfleeger, 1973). So each node
in turn joins the first earlier one that it can, as in the RPNI algorithm (Oncina and García, 1992).
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from token_envs.arrays import Ints
from token_envs.compiled import kernel
from token_envs.layout import Layout
from token_envs.views import View

from ...policies.base import check_size
from ...policies.baselines import greedy_actions
from ...policies.controller import TabulatedController
from ...policies.controller_table import ControllerTable
from ...support.deadlines import check_deadline
from ...support.files import Document
from ..markov.matrices import graph_of

NODES_AT_ONCE = 200
NO_ROW = -1
NO_MORE = 2**62  # after every observation


def by_observation(table: ControllerTable, view: View) -> ControllerTable:
    """From a listed table by state, whose rows are alike wherever node and observation are."""
    n_observations = view.observations.size
    pairs = table.nodes * n_observations + view.indices[table.states]
    return _renumbered(table, n_observations, pairs, np.asarray(table.next_nodes))


def merged(table: ControllerTable) -> ControllerTable:
    """A listed table with fewer nodes, which does just the same wherever `table` has a row."""
    _, answers = np.unique(table.probabilities, axis=0, return_inverse=True)
    next_nodes = np.asarray(table.next_nodes, np.int64)
    parents = np.arange(table.n_nodes)
    for first in range(1, table.n_nodes, NODES_AT_ONCE):
        check_deadline()
        # Each class of nodes so far keeps one row for each observation.
        pairs = _roots(parents)[table.nodes] * table.n_states + table.states
        pairs, rows = np.unique(pairs, return_index=True)
        bounds = pairs.searchsorted(np.arange(table.n_nodes + 1) * table.n_states)
        last = min(first + NODES_AT_ONCE, table.n_nodes)
        _merge(parents, rows, bounds, (table.states, answers.ravel(), next_nodes), first, last)
    roots = _roots(parents)
    pairs = roots[table.nodes] * table.n_states + table.states
    return _renumbered(table, table.n_states, pairs, roots[next_nodes])


def completed(table: ControllerTable, layout: Layout) -> ControllerTable:
    """A listed table with a row for every pair.

    Should it meet a pair that it has no row for, as after a reset that it was not told of, it acts
    as the first node that knows that observation. If none does, it is greedy and keeps its node.
    """
    nodes, observations = np.divmod(np.arange(table.n_nodes * layout.size), layout.size)
    probabilities = np.eye(len(layout.actions))[greedy_actions(layout).ravel()[observations]]
    known, first_rows = np.unique(table.states, return_index=True)
    rows = np.full((table.n_nodes, layout.size), NO_ROW)
    rows[:, known] = first_rows
    rows[table.nodes, table.states] = np.arange(table.states.size)
    has_row = rows.ravel() != NO_ROW
    probabilities[has_row] = table.probabilities[rows.ravel()[has_row]]
    nodes[has_row] = np.asarray(table.next_nodes)[rows.ravel()[has_row]]
    return ControllerTable(probabilities, layout.size, nodes)


def as_controller(table: ControllerTable, layout: Layout, origin: Document) -> TabulatedController:
    """From a listed table by observation. It is `completed`, and knows which rows can occur."""
    check_size(table.n_nodes * layout.size, work="a controller's table")
    whole = completed(table, layout)
    can_occur = np.isin(whole.all_pairs, table.all_pairs)
    next_nodes = np.asarray(whole.next_nodes)
    return TabulatedController(layout, whole.probabilities, next_nodes, origin, can_occur)


def _renumbered(
    table: ControllerTable, n_observations: int, pairs: Ints, next_nodes: Ints
) -> ControllerTable:
    """One row for each distinct pair. The nodes are numbered breadth first from the start."""
    nodes, observations = np.divmod(pairs, n_observations)
    n_nodes = int(nodes.max()) + 1
    order = breadth_first_order(graph_of(nodes, next_nodes, n_nodes), 0, return_predecessors=False)
    numbers = np.zeros(n_nodes, np.int64)
    numbers[order] = np.arange(order.size)
    pairs, rows = np.unique(numbers[nodes] * n_observations + observations, return_index=True)
    return ControllerTable(
        table.probabilities[rows], n_observations, numbers[next_nodes[rows]], pairs
    )


def _roots(parents: Ints) -> Ints:
    while not np.array_equal(parents, parents[parents]):
        parents = parents[parents]
    return parents


Columns = tuple[Ints, Ints, Ints]  # by row: its observation, its answer and its next node


@kernel
def _merge(
    parents: Ints, rows: Ints, bounds: Ints, columns: Columns, first: int, last: int
) -> None:
    """Let each node from `first` up to `last` join an earlier one, if it can."""
    rows_of = [rows[bounds[node] : bounds[node + 1]] for node in range(parents.size)]
    for node in range(first, last):
        for earlier in range(node):
            if parents[node] != node:
                break
            if parents[earlier] == earlier:
                _fold(parents, rows_of, columns, earlier, node)


@kernel
def _fold(parents: Ints, rows_of: list[Ints], columns: Columns, first: int, second: int) -> None:
    """Join two nodes, and all that must be joined with them. Or if any answers clash, none."""
    observations, answers, next_nodes = columns
    pending = [(first, second)]
    done = [(first, second, rows_of[first])]
    for one, other in pending:  # which grows
        while parents[one] != one:
            one = parents[one]
        while parents[other] != other:
            other = parents[other]
        if one == other:
            continue
        kept, joining = min(one, other), max(one, other)

        # Both lists of rows are in the order of their observations, and are merged in that order.
        own_rows, other_rows = rows_of[kept], rows_of[joining]
        both = np.empty(own_rows.size + other_rows.size, np.int64)
        i = k = n_rows = 0
        while i < own_rows.size or k < other_rows.size:
            own = observations[own_rows[i]] if i < own_rows.size else NO_MORE
            others = observations[other_rows[k]] if k < other_rows.size else NO_MORE
            if own == others:
                if answers[own_rows[i]] != answers[other_rows[k]]:
                    while len(done):
                        kept, joining, own_rows = done.pop()
                        parents[joining] = joining
                        rows_of[kept] = own_rows
                    return
                pending.append((next_nodes[own_rows[i]], next_nodes[other_rows[k]]))
            both[n_rows] = own_rows[i] if own <= others else other_rows[k]
            n_rows += 1
            i += own <= others
            k += others <= own

        done.append((kept, joining, rows_of[kept]))
        parents[joining] = kept
        rows_of[kept] = both[:n_rows]
