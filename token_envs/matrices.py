"""Read one transition matrix per action into a system's rows, with no loop over the states.

The result is that of a transition function which lists each row's entries in their stored order.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Ints
from .rows import ROUNDING, Rows
from .states import States

Matrix: TypeAlias = Any  # a `scipy.sparse.csr_array`. SciPy is imported only when it is needed

ROWS_AT_ONCE = 4096  # few enough to stay in the processor's cache


def rows_of_matrices(states: States, given: object, effective_actions: Ints) -> Rows:
    """P(s' | s, a) as rows. `effective_actions` says which matrix each state and action uses."""
    from scipy import sparse

    n_actions = effective_actions.shape[1]
    _check_shapes(given, states.size, n_actions)
    matrices = [
        each if type(each) is sparse.csr_array else sparse.csr_array(each, dtype=np.float64)
        for each in cast(Iterable[ArrayLike], given)
    ]
    stacked = sparse.vstack(matrices, "csr", np.float64)
    stacked_rows = effective_actions * states.size + np.arange(states.size)[:, None]
    matrix = stacked[stacked_rows.ravel()]

    def where(row: int) -> str:
        state, action = divmod(row, n_actions)
        return f"transition from {states[state]} with action {effective_actions[state, action]}"

    if not matrix.data.min(initial=1) > 0:
        is_wrong = ~(matrix.data >= -ROUNDING)
        if is_wrong.any():
            entry = is_wrong.argmax()
            row = np.searchsorted(matrix.indptr, entry, side="right") - 1
            raise ValueError(
                f"{where(int(row))}: the probability of {states[matrix.indices[entry]]!r} must be "
                f"in [0, 1], got {matrix.data[entry]}"
            )
        matrix.data[matrix.data < 0] = 0
        matrix.eliminate_zeros()
    _sum_repeats(matrix)

    totals = matrix.sum(axis=1)
    is_wrong = ~(abs(totals - 1) <= ROUNDING)
    if is_wrong.any():
        row = is_wrong.argmax()
        raise ValueError(f"{where(int(row))}: probabilities must sum to 1, got {totals[row]:.9g}")
    matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
    return Rows(
        bounds=matrix.indptr.astype(np.int64, copy=False),
        successors=matrix.indices.astype(np.int64, copy=False),
        probabilities=matrix.data,
    )


def _check_shapes(given: object, size: int, n_actions: int) -> None:
    shapes: object
    if isinstance(given, Iterable):
        shapes = [np.shape(matrix) for matrix in given]
    else:
        shapes = np.shape(cast(ArrayLike, given))
    if shapes != [(size, size)] * n_actions:
        raise ValueError(
            f"transition must be a function (state, action), or {n_actions} matrices, one per "
            f"action, of shape ({size}, {size}), got shape {shapes}"
        )


def _sum_repeats(matrix: Matrix) -> None:
    """Add each repeated successor to its first entry, in place.

    SciPy's `sum_duplicates` would sort the rows, and seeded runs depend on their order.
    """
    if matrix.has_canonical_format:
        return
    n_rows, n_states = matrix.shape
    has_repeats = False
    for first in range(0, n_rows, ROWS_AT_ONCE):
        bounds = matrix.indptr[first : first + ROWS_AT_ONCE + 1]
        entries = slice(bounds[0], bounds[-1])
        keys = np.repeat(np.arange(bounds.size - 1) * n_states, np.diff(bounds))
        keys += matrix.indices[entries]
        sorted_keys = np.sort(keys)
        repeats = np.flatnonzero(sorted_keys[1:] == sorted_keys[:-1]) + 1
        if repeats.size:
            has_repeats = True
            order = np.argsort(keys, kind="stable")
            firsts = np.searchsorted(sorted_keys, sorted_keys[repeats])
            data = matrix.data[entries]
            np.add.at(data, order[firsts], data[order[repeats]])
            data[order[repeats]] = 0
    if has_repeats:
        matrix.eliminate_zeros()
