"""A finite MDP with its transition matrices written out.

An array *by state* has the shape (system states, levels), and flattening it gives the states'
numbers. A model with no buckets has one level. A deterministic policy is such an array of actions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from token_envs.arrays import Actions, Bools, Floats

from ...support.deadlines import check_deadline
from .graphs import Parts, strong_components
from .matrices import Indices, Matrix, blocks_of, csr, stacked, take_rows


@dataclass(frozen=True, eq=False)
class SparseMdp:
    """The transitions of an MDP. Its costs come separately, since many may be tried.

    A discount γ is a chance `restart` = 1 − γ of going back to the start in each slot. The average
    cost of that chain is the discounted cost per slot. The restart is left out of the matrix, which
    it would fill.

    Attributes:
        matrix: γP, with one block of rows for each action. A masked action's row is empty.
        choices: By action and state, whether it is allowed.
        start: The start distribution, by state.
        parts: Blocks of states that never meet, each with a gain of its own.
    """

    matrix: Matrix
    choices: Bools
    start: Floats
    parts: Parts
    restart: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array by state."""
        return self.start.shape

    @property
    def size(self) -> int:
        """The number of states."""
        return self.start.size

    @cached_property
    def longest_row(self) -> int:
        """The most successors that a state and an action have."""
        restarts = np.count_nonzero(self.start) if self.restart else 0
        return int(np.diff(self.matrix.indptr).max() + restarts)

    def expected(self, values: Floats) -> Floats:
        """Ph, by action and state."""
        expected = self.matrix @ values.ravel()
        if self.restart:
            expected += self.restart * np.vdot(self.start, values)
        return np.reshape(expected, self.choices.shape)

    def chain(self, policy: Actions) -> Matrix:
        """The transition matrix under a policy, without the restart."""
        return self.matrix[policy.ravel().astype(np.int32) * self.size + np.arange(self.size)]

    @cached_property
    def any_action(self) -> Matrix:
        """The states' graph under all allowed actions."""
        return self.graph(self.choices)

    def components(self, rows: Bools) -> Indices:
        """The labels of the strongly connected components of `graph(rows)`."""
        graph = self.graph(rows)
        blocks = [graph[states] for states in blocks_of(graph.indptr)]
        for block in blocks:
            check_deadline()
            block.sum_duplicates()
        return strong_components(stacked(blocks))

    def graph(self, rows: Bools) -> Matrix:
        """The states' graph under the actions that `rows` marks. An edge may be there twice."""
        actions_by_state = rows.reshape(-1, self.size).T
        states, actions = np.nonzero(actions_by_state)
        edges = take_rows(self.matrix, actions * self.size + states)
        first_rows = np.append(0, actions_by_state.sum(axis=1).cumsum())
        return csr(edges.data, edges.indices, edges.indptr[first_rows], self.size)

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        """Ph − h from double-double values, and the size of its terms. See `LinearSolver`."""
        change: Floats = np.zeros(self.choices.size)
        size: Floats = np.zeros(self.choices.size)
        for rows in blocks_of(self.matrix.indptr):
            block = self.matrix if rows.stop - rows.start == change.size else self.matrix[rows]
            lengths = np.diff(block.indptr)
            states = np.arange(rows.start, rows.stop) % self.size
            steps = differences(block, np.repeat(states, lengths), values.reshape(2, -1))
            filled = np.flatnonzero(lengths)
            change[rows][filled] = np.add.reduceat(steps, block.indptr[filled])
            size[rows][filled] = np.add.reduceat(abs(steps), block.indptr[filled])
        change = change.reshape(self.choices.shape)
        size = size.reshape(self.choices.shape)
        add_restart(self.restart, self.start, values, change, size)
        return change, size


def add_restart(
    restart: float, start: Floats, values: Floats, change: Floats, size: Floats
) -> None:
    """Add the restart's term to Ph − h, and to the size of its terms."""
    if not restart:
        return
    leading, trailing = values
    at_start = np.vdot(start, leading)
    step = restart * ((at_start - leading) + (np.vdot(start, trailing) - trailing))
    change += step
    size += abs(step) + restart * abs(at_start)


def chain_as_mdp(chain: Matrix, start: Floats, restart: float) -> SparseMdp:
    """The MDP whose only action follows `chain`. Its optimum is the chain's own cost."""
    only_choice = np.ones((1, start.size, 1), np.bool_)
    return SparseMdp(chain, only_choice, start.reshape(-1, 1), Parts([start.size]), restart)


def differences(matrix: Matrix, origins: Indices, values: Floats) -> Floats:
    """For each entry, P(s' | s) (h(s') − h(s)), where s is its origin and s' its column."""
    leading, trailing = values
    steps = leading.take(matrix.indices) - leading.take(origins)
    if trailing.any():
        steps += trailing.take(matrix.indices) - trailing.take(origins)
    steps *= matrix.data
    return np.asarray(steps)
