"""GMRES for a policy's values on the anchors, with all its steps in one kernel.

`markov/gmres.py` is the plain form. In a model of some thousands of states, its calls from Python
take longer than the sweeps do.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dtpsv

from token_envs.arrays import Floats, Ints

from ....support.deadlines import check_deadline
from ...markov.compiling import kernel
from ...markov.elimination.gth import substitute
from ...markov.gmres import CANCELLED, Approximation, steps_allowed
from .kernels import Arrays, backward
from .lumping import Lumped, prolong, restrict


def compiled_gmres(
    sweep: tuple[Any, ...],
    anchors: Ints,
    work: Floats,
    lumped: Lumped,
    right_side: Floats,
    goal: float,
    steps_per_call: int,
) -> Approximation:
    """`gmres`, where `sweep` holds the arguments of `backward` up to its costs."""
    norm = math.sqrt(right_side @ right_side)
    if not goal < norm < math.inf:
        return Approximation(np.zeros(right_side.size), norm)
    n_steps = steps_allowed(right_side.size)
    basis = np.empty((n_steps + 1, right_side.size))
    basis[0] = right_side / norm
    triangle = np.empty(n_steps * (n_steps + 1) // 2)  # column after column
    rotations = np.empty((n_steps, 2))
    sides = np.zeros(n_steps + 1)
    sides[0] = norm

    assert lumped.gth_arrays is not None
    arrays = lumped.arrays, lumped.gth_arrays, (basis, triangle, rotations, sides)
    size = last = 0
    while size == last < n_steps:
        check_deadline()
        last = min(size + steps_per_call, n_steps)
        size = _steps(size, last, goal, sweep, anchors, work, *arrays)
    weights = dtpsv(size, triangle, sides[:size]) if size else np.zeros(0)
    return Approximation(lumped.values(weights @ basis[:size]), abs(sides[size]))


@kernel
def _steps(
    first: int,
    last: int,
    goal: float,
    sweep: tuple[Any, ...],
    anchors: Ints,
    work: Floats,
    lumped: Arrays,
    factors: Arrays,
    krylov: Arrays,
) -> int:
    """Grow the basis until the goal is met, or a step is of no use. Return its size."""
    basis, triangle, rotations, sides = krylov
    n_levels = work.shape[1]
    coarse = np.empty(n_levels)
    minus_gain = np.empty((1, n_levels))
    old_values = work[len(work) - 1 - anchors.size : -1].ravel()
    for size in range(first, last):
        if abs(sides[size]) <= goal:
            return size
        gain = restrict(lumped, basis[size], coarse)
        substitute(*factors, coarse)  # type: ignore[call-arg]
        prolong(lumped, basis[size], coarse, gain, old_values)
        minus_gain[:] = -gain  # which is the mean of those values
        backward(*sweep, minus_gain, work)  # type: ignore[call-arg]

        vector = basis[size + 1]
        for i in range(anchors.size):
            for level in range(n_levels):
                at = np.uint64(i * n_levels + level)
                vector[at] = old_values[at] - work[anchors[i], level]
        column = triangle[size * (size + 1) // 2 :][: size + 1]
        length = _orthonormalise(vector, basis[: size + 1], column)
        if not _rotate(column, length, rotations, sides):
            return size
    return last


@kernel
def _orthonormalise(vector: Floats, basis: Floats, parts: Floats) -> float:
    """Gram-Schmidt. Write the `parts` that were taken out, and return the length that was left."""
    parts[:] = 0
    for _ in range(2):
        taken = 0.0
        for j in range(len(basis)):
            part = np.dot(basis[j], vector)
            for i in range(vector.size):
                vector[i] -= part * basis[j, i]
            parts[j] += part
            taken += part * part
        squared_length = np.dot(vector, vector)
        if squared_length > CANCELLED * taken:
            break
    length = math.sqrt(squared_length)
    scale = 1 / length if length else 1.0
    for i in range(vector.size):
        vector[i] *= scale
    return length


@kernel
def _rotate(column: Floats, below: float, rotations: Floats, sides: Floats) -> bool:
    """Givens rotations, which keep the small problem triangular. False if the column is useless."""
    size = column.size - 1
    for j in range(size):
        cos, sin = rotations[j, 0], rotations[j, 1]
        upper, lower = column[j], column[j + 1]
        column[j] = cos * upper + sin * lower
        column[j + 1] = cos * lower - sin * upper
    pivot = math.hypot(column[size], below)
    if not 0 < pivot < math.inf:
        return False
    rotations[size, 0] = column[size] / pivot
    rotations[size, 1] = below / pivot
    column[size] = pivot
    sides[size + 1] = -rotations[size, 1] * sides[size]
    sides[size] *= rotations[size, 0]
    return True
