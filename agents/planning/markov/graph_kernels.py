"""The searches of `graphs.py` for huge graphs. They pause, so that a time limit can stop them."""

import numpy as np

from token_envs.arrays import Bools, Ints

from .compiling import STEPS_PER_CALL, kernel, run_in_slices
from .matrices import Indices, Matrix, unsigned

UNSEEN = -1


def reachable(graph: Matrix, sources: Bools) -> Bools:
    """Breadth-first search."""
    is_seen = sources.copy()
    roots = np.flatnonzero(sources)
    queue = np.empty(sources.size, np.uint32)
    queue[: roots.size] = roots
    length = np.array([roots.size])
    edges = unsigned(graph.indptr), unsigned(graph.indices)
    run_in_slices(_search_widely, queue.size, *edges, is_seen, queue, length)
    return is_seen


@kernel
def _search_widely(
    done: int, bounds: Indices, targets: Indices, is_seen: Bools, queue: Indices, length: Ints
) -> int:
    steps = 0
    while done < length[0] < queue.size:
        if steps > STEPS_PER_CALL:
            return done
        node = queue[done]
        for edge in range(bounds[node], bounds[node + 1]):
            target = targets[edge]
            if not is_seen[target]:
                is_seen[target] = True
                queue[length[0]] = target
                length[0] += 1
            steps += 1
        done += 1
    return queue.size


def strong_components(graph: Matrix) -> Indices:
    """Tarjan's algorithm (1972), with its recursion held in arrays."""
    n_nodes = graph.shape[0]
    labels = np.full(n_nodes, UNSEEN, np.int32)
    numbers = np.full(n_nodes, UNSEEN, np.int32)
    lowest = np.empty(n_nodes, np.int32)
    next_edges = unsigned(graph.indptr[:-1].copy())
    path = np.empty(n_nodes, np.uint32)
    waiting = np.empty(n_nodes, np.uint32)
    counters = np.zeros(4, np.int64)
    edges = unsigned(graph.indptr), unsigned(graph.indices)
    arrays = labels, numbers, lowest, next_edges, path, waiting, counters
    run_in_slices(_search_deeply, n_nodes, *edges, *arrays)
    return labels


@kernel
def _search_deeply(
    root: int,
    bounds: Indices,
    targets: Indices,
    labels: Indices,
    numbers: Indices,  # the order in which the nodes were first met
    lowest: Indices,  # the lowest number that a node is known to lead back to
    next_edges: Indices,
    path: Indices,  # from the root to the current node
    waiting: Indices,  # the nodes that have been met and have no label yet
    counters: Ints,
) -> int:
    depth, n_waiting, n_met, n_labels = counters
    for _ in range(STEPS_PER_CALL // 4):
        if depth == 0:
            while root < labels.size and numbers[root] != UNSEEN:
                root += 1
            if root == labels.size:
                break
            path[0] = root
            depth = 1

        node = path[depth - 1]
        if numbers[node] == UNSEEN:
            numbers[node] = lowest[node] = n_met
            n_met += 1
            waiting[n_waiting] = node
            n_waiting += 1

        if next_edges[node] < bounds[node + 1]:
            target = targets[next_edges[node]]
            if numbers[target] == UNSEEN:  # go deeper, and come back to this edge afterwards
                path[depth] = target
                depth += 1
                continue
            if labels[target] == UNSEEN:
                lowest[node] = min(lowest[node], lowest[target])
            next_edges[node] += 1
            continue

        depth -= 1
        if lowest[node] == numbers[node]:  # it is the first node of its component
            while labels[node] == UNSEEN:
                n_waiting -= 1
                labels[waiting[n_waiting]] = n_labels
            n_labels += 1
    counters[0] = depth
    counters[1] = n_waiting
    counters[2] = n_met
    counters[3] = n_labels
    return root
