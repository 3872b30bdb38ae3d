"""GMRES, preconditioned on the right. Its residual never grows, and it cannot break down.

SciPy's orthogonalises in a Python loop, which costs more than the sweeps that it is given here.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from token_envs.arrays import Floats

from ...support.deadlines import check_deadline

MAX_STEPS = 250
MAX_NUMBERS = 50_000_000  # in the basis

Operator = Callable[[Floats], Floats]


def gmres(
    apply: Operator, precondition: Operator, right: Floats, goal: float
) -> tuple[Floats, float]:
    """Solve apply(x) = right until the residual's norm is below `goal`. Return x and that norm."""
    steps, size = min(MAX_STEPS, max(MAX_NUMBERS // right.size, 20)), math.sqrt(right @ right)
    if not goal < size < math.inf:
        return np.zeros(right.size), size
    basis = np.empty((steps + 1, right.size))
    basis[0] = right / size
    # Givens rotations keep the small least-squares problem triangular. `rotated` is its right side.
    columns, turns, rotated = list[list[float]](), list[tuple[float, float]](), [size]
    while len(columns) < steps and abs(rotated[-1]) > goal:
        check_deadline()
        known = basis[: len(columns) + 1]
        new, parts = apply(precondition(known[-1])), np.zeros(len(known))
        for _ in range(2):
            parts += (more := known @ new)
            new -= more @ known
            length = math.sqrt(new @ new)
            if length**2 > 1e-4 * (more @ more):  # else so much cancelled that once is not enough
                break
        column = parts.tolist()
        for i, (cos, sin) in enumerate(turns):
            column[i : i + 2] = (
                cos * column[i] + sin * column[i + 1],
                cos * column[i + 1] - sin * column[i],
            )
        if not 0 < (pivot := math.hypot(column[-1], length)) < math.inf:
            break
        turns.append((column[-1] / pivot, length / pivot))
        columns.append([*column[:-1], pivot])
        rotated[-1:] = turns[-1][0] * rotated[-1], -turns[-1][1] * rotated[-1]
        np.divide(new, length or 1.0, out=basis[len(columns)])
    triangle = np.zeros((len(columns),) * 2)
    for k, column in enumerate(columns):
        triangle[: k + 1, k] = column
    weights = solve_triangular(triangle, rotated[:-1], check_finite=False)
    return precondition(weights @ basis[: len(columns)]), abs(rotated[-1])
