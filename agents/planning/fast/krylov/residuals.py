"""Residuals of a large chain's equations, taken so that a small one is not lost to rounding."""

import numpy as np

from token_envs.arrays import Floats

from ...markov.compiling import Index, kernel
from ...markov.matrices import Indices, Matrix, blocks_of, unsigned
from ...markov.sparse_mdp import SparseMdp, add_restart


def changes(mdp: SparseMdp, values: Floats) -> tuple[Floats, Floats]:
    """`SparseMdp.changes`, compiled."""
    change = np.empty(mdp.choices.shape)
    size = np.empty(mdp.choices.shape)
    matrix = mdp.matrix
    arrays = unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data, values.reshape(2, -1)
    for rows in blocks_of(matrix.indptr):
        _sum_differences(rows.start, rows.stop, *arrays, change.ravel(), size.ravel())
    add_restart(mdp.restart, mdp.start, values, change, size)
    return change, size


@kernel
def _sum_differences(
    first: int,
    last: int,
    bounds: Indices,
    targets: Indices,
    probabilities: Floats,
    values: Floats,
    change: Floats,
    size: Floats,
) -> None:
    n_states = values.shape[1]
    state = first % n_states
    for row in range(first, last):
        total = 0.0
        total_size = 0.0
        for entry in range(bounds[row], bounds[row + 1]):
            leading = values[0, targets[entry]] - values[0, state]
            trailing = values[1, targets[entry]] - values[1, state]
            step = probabilities[entry] * (leading + trailing)
            total += step
            total_size += abs(step)
        change[row] = total
        size[row] = total_size
        state = state + 1 if state + 1 < n_states else 0


def net_inflow(flows: Matrix, mass: Floats) -> Floats:
    """μP − μ. What leaves one state reaches the other exactly, so rounding makes no leak."""
    sums = np.zeros((mass.size, 2))
    arrays = unsigned(flows.indptr), unsigned(flows.indices), flows.data
    for states in blocks_of(flows.indptr):
        _move_mass(states.start, states.stop, *arrays, mass, sums)
    return sums[:, 0] + sums[:, 1]


@kernel
def _move_mass(
    first: int,
    last: int,
    bounds: Indices,
    targets: Indices,
    probabilities: Floats,
    mass: Floats,
    sums: Floats,
) -> None:
    for state in range(first, last):
        for entry in range(bounds[state], bounds[state + 1]):
            moved = mass[state] * probabilities[entry]
            _add_exactly(sums, state, -moved)
            _add_exactly(sums, np.int64(targets[entry]), moved)


@kernel
def _add_exactly(sums: Floats, state: Index, term: float) -> None:
    """Knuth's two-sum: what rounding drops from the first column goes to the second."""
    before = sums[state, 0]
    after = before + term
    taken = after - before
    sums[state, 0] = after
    sums[state, 1] += (before - (after - taken)) + (term - taken)
