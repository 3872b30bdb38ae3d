"""GMRES (Saad and Schultz, 1986), preconditioned on the right.

It finds the x in a growing Krylov space that has the least residual. So its residual never grows,
and it cannot break down. SciPy's orthogonalises in a Python loop, which costs more than the sweeps
that it is given here.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtpsv

from token_envs.arrays import Floats

from ...support.deadlines import check_deadline

MAX_STEPS = 250
MIN_STEPS = 20
MAX_NUMBERS = 50_000_000  # in the basis
CANCELLED = 1e-4  # if no more is left of a vector's square, it is orthogonalised again

Operator = Callable[[Floats], Floats]


class Approximation(NamedTuple):
    """An approximate solution, and the norm of its residual."""

    solution: Floats
    error: float


@np.errstate(over="ignore", invalid="ignore")
def gmres(
    apply: Operator, precondition: Operator, right_side: Floats, goal: float
) -> Approximation:
    """Solve apply(x) = right_side, until the residual is below `goal` or the basis is full."""
    norm = math.sqrt(right_side @ right_side)
    if not goal < norm < math.inf:
        return Approximation(np.zeros(right_side.size), norm)
    n_steps = steps_allowed(right_side.size)
    basis = np.empty((n_steps + 1, right_side.size))
    basis[0] = right_side / norm

    least_squares = _LeastSquares(norm)
    size = 0
    while size < n_steps and least_squares.error > goal:
        check_deadline()
        vector = apply(precondition(basis[size]))
        column, length = _orthogonalise(vector, basis[: size + 1])
        if not least_squares.add(column, length):
            break
        size += 1
        np.divide(vector, length or 1.0, out=basis[size])
    solution = precondition(least_squares.solution() @ basis[:size])
    return Approximation(solution, least_squares.error)


def steps_allowed(n_unknowns: int) -> int:
    """The most vectors of a basis."""
    return min(MAX_STEPS, max(MAX_NUMBERS // n_unknowns, MIN_STEPS))


def _orthogonalise(vector: Floats, basis: Floats) -> tuple[list[float], float]:
    """Gram-Schmidt, in place. Return the parts that were taken out, and the length that is left."""
    parts = basis.dot(vector)
    vector -= parts.dot(basis)
    squared_length = vector.dot(vector)
    if squared_length <= CANCELLED * parts.dot(parts):
        more = basis.dot(vector)
        vector -= more.dot(basis)
        parts += more
        squared_length = vector.dot(vector)
    return parts.tolist(), math.sqrt(squared_length)


class _LeastSquares:
    """The small problem for the basis' weights, which Givens rotations keep triangular."""

    def __init__(self, norm: float) -> None:
        self.error = norm
        self._right_side = [norm]
        self._rotations: list[tuple[float, float]] = []
        self._triangle: list[float] = []  # column after column

    def add(self, column: list[float], below: float) -> bool:
        """Add a column, which has one entry `below` the diagonal. False if it is of no use."""
        rotated = []
        diagonal = column[0]
        for (cos, sin), entry in zip(self._rotations, column[1:], strict=True):
            rotated.append(cos * diagonal + sin * entry)
            diagonal = cos * entry - sin * diagonal
        pivot = math.hypot(diagonal, below)
        if not 0 < pivot < math.inf:
            return False

        cos = diagonal / pivot
        sin = below / pivot
        self._rotations.append((cos, sin))
        self._triangle += [*rotated, pivot]
        last = self._right_side.pop()
        self._right_side += [cos * last, -sin * last]
        self.error = abs(sin * last)
        return True

    def solution(self) -> Floats:
        size = len(self._rotations)
        if not size:
            return np.zeros(0)
        return np.asarray(dtpsv(size, self._triangle, self._right_side[:-1]))
