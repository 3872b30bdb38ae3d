"""Split an MDP into its end components, and find the best way into them from the start.

An end component, here a *part*, is a largest set of states that some actions never leave, and
within which they lead everywhere. Every policy ends up in one for good, and the optimal gain is
the same throughout it. What remains is to choose where to stay. With each part shrunk to a single
node no policy can put that off for ever, so plain policy iteration settles it (de Alfaro, 1997).

A row is one action in one state, as in `Mdp.matrix`.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from token_envs.arrays import Floats, Ints

from ...support.deadlines import check_deadline
from ..errors import SolverError
from .bellman import ROUNDING
from .chains import reachable
from .direct import DirectSolver, added, differences
from .elimination import factorise, origins_of
from .mdp import Mdp


class EndComponents:
    """The parts that can be reached from the start.

    Attributes:
        states: Their states, part after part.
        staying: Which rows keep within a part.
        nodes: For each state, its part's number; then one number for each other state that can be
            reached; else −1.
    """

    def __init__(self, mdp: Mdp) -> None:
        self.mdp, self.matrix, size = mdp, mdp.matrix, mdp.size
        rows, targets = origins_of(self.matrix), self.matrix.indices
        seen = reachable(_graph(rows % size, targets, size), mdp.start.ravel() > 0)
        self.open = mdp.choices.ravel() & np.tile(seen, mdp.actions)
        self.staying = self.open.copy()
        while True:
            check_deadline()
            rows, targets = rows[self.staying[rows]], targets[self.staying[rows]]
            _, labels = connected_components(_graph(rows % size, targets, size), True, "strong")
            leaving = rows[labels[rows % size] != labels[targets]]
            if not leaving.size:
                break
            self.staying[leaving] = False
        inside = self.staying.reshape(-1, size).any(axis=0)
        self.nodes = np.full(size, -1)
        self.nodes[inside] = np.unique(labels[inside], return_inverse=True)[1]
        self.count = int(self.nodes.max()) + 1
        self.nodes[seen & ~inside] = self.count + np.arange(np.count_nonzero(seen & ~inside))
        self.states = np.flatnonzero(inside)[np.argsort(self.nodes[inside], kind="stable")]

    def algebra(self) -> DirectSolver:
        """All the parts side by side, with only the actions that stay."""
        rows = np.add.outer(np.arange(self.mdp.actions) * self.mdp.size, self.states).ravel()
        kept = sparse.diags_array(1.0 * self.staying) @ self.matrix
        matrix = kept.tocsr()[rows][:, self.states]
        starts = np.searchsorted(self.nodes[self.states], np.arange(self.count))
        return DirectSolver(matrix, self.staying[rows].reshape(self.mdp.actions, -1, 1), starts)

    def ways_in(self, gains: Floats) -> tuple[Ints, float]:
        """The action of each state that is only passed through, else −1; and the expected gain."""
        size, seen, rows = self.mdp.size, self.nodes >= 0, np.flatnonzero(self.open & ~self.staying)
        actions, count = np.full(size, -1), int(self.nodes.max()) + 1
        if not np.ptp(gains):
            return actions, float(gains[0])
        merging = _graph(np.flatnonzero(seen), self.nodes[seen], size, count)
        chosen, values = _best_exits(self.matrix[rows] @ merging, self.nodes[rows % size], gains)

        # In a part that is to be left, all states make for the one that holds its exit.
        exits = rows[chosen[chosen >= 0]]
        distances = np.full(size, np.inf)
        distances[exits % size] = 0
        within = np.flatnonzero(self.staying)
        nearer = _nearer(self.matrix[within], within % size, distances)
        actions[nearer >= 0] = within[nearer[nearer >= 0]] // size
        actions[exits % size] = exits // size
        return actions, float(gains.min() + self.mdp.start.ravel()[seen] @ values[self.nodes[seen]])


def _best_exits(matrix: Any, owners: Ints, gains: Floats) -> tuple[Ints, Floats]:
    """For each node its row, or −1 to stay; and its expected gain above the least."""
    count, heights = matrix.shape[1], np.full(matrix.shape[1], np.inf)
    heights[: gains.size] = gains - gains.min()
    rows = origins_of(matrix)
    # Heading for the best part in reach finds the ways that only a long run of luck opens.
    ranks = np.where(heights < np.inf, np.unique(heights, return_inverse=True)[1] * count, np.inf)
    chosen = _nearer(matrix, owners, ranks)
    for _ in range(100 + 2 * count):
        check_deadline()
        values, noise = _expected(matrix, chosen, heights)
        steps = differences(matrix, owners[rows], values)
        saving = -np.bincount(rows, steps + 4 * ROUNDING * abs(steps), owners.size) - noise
        saving[chosen[chosen >= 0]] = 0
        better = np.flatnonzero(saving > 0)
        better = better[np.argsort(saving[better])]
        stops = (values[0] - heights > 8 * ROUNDING * values[0] + noise) & (chosen >= 0)
        if not better.size and not stops.any():
            return chosen, values[0]
        chosen[owners[better]], chosen[stops] = better, -1
    raise SolverError("the choice between the system's separate parts did not settle")


def _expected(matrix: Any, chosen: Ints, heights: Floats) -> tuple[Floats, float]:
    """The height at which each node's choices end, in two arrays, and how far it may be off."""
    moving, values = chosen >= 0, np.zeros((2, chosen.size))
    values[0, ~moving], span = heights[~moving], heights[heights < np.inf].max()
    if not moving.any():
        return values, 0.0
    rows = matrix[chosen[moving]]
    solve = factorise(rows[:, moving], rows @ (1.0 * ~moving), 1e-12).solve
    values[0, moving], noise, owners = solve(rows @ values[0]), 1e-11 * span, origins_of(rows)
    if not np.isfinite(values).all():
        raise SolverError("a policy takes over 1e300 slots to settle in one part of the system")
    # Refining shows up tiny advantages. Where settling takes very long, it only adds noise.
    for _ in range(3):
        change = np.zeros(chosen.size)
        change[moving] = solve(
            np.bincount(owners, differences(rows, np.flatnonzero(moving)[owners], values))
        )
        if not abs(change).max() < noise:
            break
        values, noise = added(values, change), max(abs(change).max(), 1e-29 * span)
    return values, 8 * noise


def _nearer(matrix: Any, owners: Ints, distances: Floats) -> Ints:
    """For each node, a row that may take it nearer to a goal, or −1. Goals start at `distances`."""
    count, goals, rows = distances.size, np.flatnonzero(distances < np.inf), origins_of(matrix)
    backwards = _graph(matrix.indices, owners[rows], count + 1)
    backwards.data[:] = 1
    head_starts = sparse.csr_array(
        (distances[goals] + 1, (0 * goals + count, goals)), backwards.shape
    )
    found = dijkstra(backwards + head_starts, indices=count)
    useful = rows[found[matrix.indices] < found[owners[rows]]]
    chosen = np.full(count, -1)
    chosen[owners[useful]] = useful
    chosen[found[:-1] == distances + 1] = -1
    return chosen


def _graph(origins: Ints, targets: Ints, size: int, width: int | None = None) -> Any:
    return sparse.csr_array((np.ones(origins.size), (origins, targets)), (size, width or size))
