"""A directed graph's structure: what can be reached, its components, and parts that never meet."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from token_envs.arrays import Bools, Floats, Ints

from . import matrices
from .matrices import Indices, Matrix, blocks_of, csr

BLOCKS_TO_A_SEARCH = 2  # SciPy's searches cannot be interrupted, so larger ones go to kernels


def reachable(graph: Matrix, sources: Bools) -> Bools:
    """The nodes to which the graph leads from any of the sources."""
    if _is_huge(graph):
        from . import graph_kernels

        return graph_kernels.reachable(graph, sources)

    n_nodes = graph.shape[0]
    roots = np.flatnonzero(sources)
    root = roots[0]
    if roots.size > 1:  # one more node leads to them all
        targets = np.concatenate([graph.indices, roots])
        bounds = np.append(graph.indptr, targets.size)
        graph = csr(np.ones(targets.size), targets, bounds, n_nodes + 1)
        root = n_nodes
    is_seen = np.zeros(n_nodes + 1, np.bool_)
    is_seen[csgraph.breadth_first_order(graph, root, return_predecessors=False)] = True
    return is_seen[:n_nodes]


def leads_to(graph: Matrix, targets: Bools) -> Bools:
    """The nodes from which the graph leads to any of the targets."""
    if not targets.any():
        return targets
    return reachable(graph.T.tocsr(), targets)


def strong_components(graph: Matrix) -> Indices:
    """A label for each node, from 0. Two nodes share one if each leads to the other.

    No edge may be there twice, or SciPy's search does not end.
    """
    if _is_huge(graph):
        from . import graph_kernels

        return graph_kernels.strong_components(graph)
    _, labels = csgraph.connected_components(graph, connection="strong")
    return np.asarray(labels)


def closed_components(graph: Matrix, labels: Indices) -> Bools:
    """For each label, whether no edge leaves its component."""
    is_closed = np.ones(labels.max() + 1, np.bool_)
    if is_closed.size == 1:
        return is_closed
    bounds = graph.indptr
    for nodes in blocks_of(bounds):
        origins = np.repeat(labels[nodes], np.diff(bounds[nodes.start : nodes.stop + 1]))
        targets = labels.take(graph.indices[bounds[nodes.start] : bounds[nodes.stop]])
        is_closed[origins[origins != targets]] = False
    return is_closed


def _is_huge(graph: Matrix) -> bool:
    has_many_edges = graph.nnz > BLOCKS_TO_A_SEARCH * matrices.BLOCK_ENTRIES
    return has_many_edges and matrices.is_large(graph.shape[0])


class Parts:
    """A partition of the states into consecutive blocks. Most problems have one part."""

    def __init__(self, sizes: Sequence[int] | Ints) -> None:
        self.sizes = np.asarray(sizes, np.int64)
        self.count = self.sizes.size
        self.starts = self.sizes.cumsum() - self.sizes

    def min(self, by_state: Floats) -> Floats:
        """The least entry of each part."""
        return self._reduce(np.minimum, by_state)

    def max(self, by_state: Floats) -> Floats:
        """The greatest entry of each part."""
        return self._reduce(np.maximum, by_state)

    def sum(self, by_state: Floats) -> Floats:
        """The total of each part."""
        return self._reduce(np.add, by_state)

    def spread(self, by_part: Floats, shape: tuple[int, ...] = (-1,)) -> Floats:
        """Each state's entry for its part, in a form that broadcasts to `shape`."""
        if self.count == 1:
            return by_part
        return np.repeat(by_part, self.sizes).reshape(shape)

    def normalised(self, weights: Floats) -> Floats:
        """The weights, scaled to sum to 1 in each part."""
        return weights / self.spread(self.sum(weights))

    def _reduce(self, operation: np.ufunc, by_state: Floats) -> Floats:
        if self.count == 1:
            return np.array([operation.reduce(by_state, axis=None)])
        return operation.reduceat(by_state.ravel(), self.starts)
