"""Small operations on sparse matrices in compressed sparse row form, and which ones are large.

A small model is solved by NumPy and SciPy alone, and never imports Numba. A large one may use
compiled kernels. Nothing but the size decides, so a model takes the same route in every run.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from token_envs.arrays import Array, Bools, Floats

from ...support.deadlines import check_deadline

LARGE = 3000  # states
WORTH_ITERATING = 400  # states. With fewer, even a dense elimination takes a millisecond or two
# About what one call into SciPy can handle in a tenth of a second. Nothing interrupts such a call,
# so larger work is cut into blocks, with a look at the deadline between them.
BLOCK_ENTRIES = 2_000_000

Matrix: TypeAlias = Any  # a `scipy.sparse.csr_array`, for which SciPy gives no types
Indices: TypeAlias = Array  # of 32 or 64 bits


def is_large(states: int) -> bool:
    """Whether so many states repay compiled kernels."""
    return states >= LARGE


def csr(data: Array, indices: Indices, bounds: Indices, n_columns: int) -> Matrix:
    """A matrix from its three arrays. Kernels are compiled for indices of 32 bits alone."""
    arrays = data, indices.astype(np.int32, copy=False), bounds.astype(np.int32, copy=False)
    return sparse.csr_array(arrays, (bounds.size - 1, n_columns))


def unsigned(indices: Indices) -> Indices:
    """Indices for a kernel. Numba would test each signed one for being negative."""
    return indices.astype(np.int32, copy=False).view(np.uint32)


def origins_of(matrix: Matrix) -> Indices:
    """The row of each entry."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def without_loops(flows: Matrix) -> Matrix:
    """A copy with nothing on its diagonal."""
    flows = flows.tocsr(copy=True)
    flows.data[flows.indices == origins_of(flows)] = 0
    flows.eliminate_zeros()
    return flows


def scaled_rows(matrix: Matrix, factors: Floats | Bools) -> Matrix:
    """A copy with each row times its factor. A factor of 0 leaves an empty row."""
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    scaled.eliminate_zeros()
    return scaled


def blocks_of(bounds: Indices) -> Iterator[slice]:
    """Ranges of rows that hold about `BLOCK_ENTRIES` entries each. It minds the deadline."""
    if bounds[-1] <= BLOCK_ENTRIES:
        check_deadline()
        yield slice(0, bounds.size - 1)
        return
    cuts = np.searchsorted(bounds, np.arange(BLOCK_ENTRIES, bounds[-1], BLOCK_ENTRIES))
    for first, last in pairwise([0, *cuts.tolist(), bounds.size - 1]):
        check_deadline()
        if first < last:
            yield slice(first, last)


def stacked(blocks: list[Matrix]) -> Matrix:
    """Blocks of rows, one below the other."""
    if len(blocks) == 1:
        return blocks[0]
    ends = np.cumsum([block.nnz for block in blocks])
    data = np.empty(ends[-1])
    indices = np.empty(ends[-1], np.int32)
    bounds = [np.zeros(1, np.int32)]
    for block, end in zip(blocks, ends.tolist(), strict=True):
        check_deadline()
        first = end - block.nnz
        data[first:end] = block.data
        indices[first:end] = block.indices
        bounds.append(block.indptr[1:] + first)
    return csr(data, indices, np.concatenate(bounds), blocks[0].shape[1])


def take_rows(matrix: Matrix, rows: Indices) -> Matrix:
    """Some rows, given by their numbers."""
    if matrix.nnz <= BLOCK_ENTRIES:
        return matrix[rows]
    bounds = np.append(0, np.diff(matrix.indptr)[rows].cumsum())
    return stacked([matrix[rows[block]] for block in blocks_of(bounds)])


def submatrix(matrix: Matrix, rows: Indices, columns: Indices) -> Matrix:
    """Some rows and columns, given by their numbers."""
    bounds = np.append(0, np.diff(matrix.indptr)[rows].cumsum())
    return stacked([matrix[rows[block]][:, columns] for block in blocks_of(bounds)])


def graph_of(origins: Indices, targets: Indices, n_nodes: int) -> Matrix:
    """The matrix of a directed graph, from its edges."""
    return sparse.csr_array((np.ones(origins.size), (origins, targets)), (n_nodes, n_nodes))
