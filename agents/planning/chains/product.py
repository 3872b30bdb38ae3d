"""The Markov chain of an MDP under a finite-state controller.

Its states are the pairs of a node n and a state s, and

    P(n', s' | n, s) = Σ π(a | n, s) P(s' | s, a)   if n' = η(n, s),  and 0 otherwise.

`ControlledMdp` holds every pair, and keeps the model's factors apart for the solvers that use them.
`product_of` writes out the matrix on the pairs that can be reached, which may be far fewer.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.layout import equal_rows, fallbacks_at
from token_envs.model import Model, starts_of

from ...policies.controller_table import ControllerTable
from ...support.deadlines import check_deadline
from ..markov.graphs import reachable
from ..markov.matrices import Matrix, blocks_of, csr, origins_of, stacked, submatrix
from ..markov.mdp import Mdp
from ..markov.sparse_mdp import SparseMdp

MAX_PAIRS = 2_000_000

# From nodes and the indices of states: each action's probability, and the next nodes.
Move = Callable[[Ints, Ints], tuple[Floats, Ints]]


class TooManyPairs(ValueError):
    """A controller's chain is past the limit of size."""


class ControlledMdp(Mdp):
    """A model whose levels hold a controller's node too, as `buckets' level × nodes + node`."""

    def __init__(self, model: Model, controller: ControllerTable) -> None:
        """The controller must have memory, and a row for every pair."""
        super().__init__(model)
        self._controller = controller
        next_nodes = np.asarray(controller.next_nodes)
        n_states, n_levels = self.shape
        self.n_nodes = next_nodes.size // self.size
        self.size = next_nodes.size
        self.shape = (n_states, n_levels * self.n_nodes)

        # System states are alike if they treat both the buckets and the nodes alike.
        next_nodes = next_nodes.reshape(self.n_nodes, n_levels, n_states).T.reshape(self.shape)
        examples, patterns = equal_rows(np.column_stack([self.patterns, next_nodes]))
        bucket_moves = self.moves[self.patterns[examples]].repeat(self.n_nodes, axis=-1)
        moves = bucket_moves * self.n_nodes + next_nodes[examples, None, None]
        self.moves = np.ascontiguousarray(moves, np.uint32)
        self.refills = self.refills[self.patterns[examples]]
        self.patterns = patterns

    @cached_property
    def choices(self) -> Bools:
        """By action and pair, whether the controller ever takes it."""
        return self.from_table(self._controller.probabilities > 0)


class Product(NamedTuple):
    """The chain on the pairs that can be reached, ordered by state and then by node."""

    rows: Ints  # each pair's, in the controller's table
    matrix: Matrix  # as the MDP's is: discounted, and without the restart
    start: Floats


def reached_pairs(mdp: Mdp, move: Move) -> ControllerTable:
    """A controller's table on the pairs that it can reach, by a breadth-first search.

    A masked action is replaced, as the environment does.
    """
    model = mdp.model
    layout = model.state_layout
    masks = layout.masks.reshape(layout.size, -1)
    indices = np.argsort(mdp.numbers_of(np.arange(layout.size)))  # by the planners' number
    seen = frontier = starts_of(model)
    layers = []
    while frontier.size:
        check_deadline()
        if seen.size > MAX_PAIRS:
            raise TooManyPairs(
                f"the controller reaches over {MAX_PAIRS:,} pairs of a node and a state, which is "
                "the limit for an exact score"
            )
        nodes, states = np.divmod(frontier, layout.size)
        chosen, next_nodes = move(nodes, states)
        probabilities = chosen * masks[states]
        replaced = (chosen - probabilities).sum(axis=1)
        probabilities[np.arange(states.size), fallbacks_at(layout, states)] += replaced
        layers.append((frontier, probabilities, next_nodes))

        rows, actions = np.nonzero(probabilities)
        moves = mdp.explicit.matrix[actions * mdp.size + mdp.numbers_of(states[rows])]
        nodes = next_nodes[rows][origins_of(moves)]
        found = np.unique(nodes * layout.size + indices[moves.indices])
        places = seen.searchsorted(found)
        is_new = seen[places.clip(max=seen.size - 1)] != found
        frontier = found[is_new]
        seen = np.insert(seen, places[is_new], frontier)

    pairs, probabilities, next_nodes = map(np.concatenate, zip(*layers, strict=True))
    order = np.argsort(pairs)
    return ControllerTable(probabilities[order], layout.size, next_nodes[order], seen)


def product_of(mdp: SparseMdp, controller: ControllerTable, numbers: Ints) -> Product:
    """`numbers` holds the MDP's number for the state of each of the controller's rows.

    A table for one episode may end before the chain does. Moves beyond its rows are left out.
    """
    n_nodes = controller.n_nodes
    nodes = controller.nodes
    keys = numbers * n_nodes + nodes
    rows = np.argsort(keys, kind="stable")
    keys = keys[rows]
    next_nodes = np.zeros(rows.size, np.int64)
    if controller.next_nodes is not None:
        next_nodes[:] = controller.next_nodes[rows]

    pairs, actions = np.nonzero(controller.probabilities[rows])
    weights = controller.probabilities[rows[pairs], actions].astype(np.float64)
    bounds = np.append(0, np.bincount(pairs, minlength=rows.size).cumsum())
    mixing = csr(weights, actions * mdp.size + numbers[rows[pairs]], bounds, mdp.matrix.shape[0])

    blocks = []
    for block in blocks_of(bounds * mdp.longest_row):
        to_states = mixing[block] @ mdp.matrix
        targets = to_states.indices * np.int64(n_nodes) + next_nodes[block][origins_of(to_states)]
        if controller.pairs is not None:
            columns = keys.searchsorted(targets).clip(max=keys.size - 1)
            to_states.data[keys[columns] != targets] = 0
            targets = columns
        to_pairs = csr(to_states.data, targets, to_states.indptr, rows.size)
        to_pairs.eliminate_zeros()
        blocks.append(to_pairs)
    matrix = stacked(blocks)

    start = mdp.start.ravel()[numbers[rows]] * (nodes[rows] == 0)
    kept = np.flatnonzero(reachable(matrix, start > 0))
    if kept.size < rows.size:
        matrix = submatrix(matrix, kept, kept)
    matrix.sort_indices()
    return Product(rows[kept], matrix, start[kept])
