"""BiCGSTAB (van der Vorst, 1992).

It needs no growing basis, so hundreds of steps cost no more each than the first. SciPy's cannot be
paused and resumed, which the race against elimination needs.
"""

import math
from collections.abc import Iterator

import numpy as np

from token_envs.arrays import Floats

from ....support.deadlines import check_deadline
from ...markov.gmres import Approximation, Operator


def bicgstab(apply: Operator, right_side: Floats) -> Iterator[Approximation]:
    """The iterates for apply(x) = right_side, until it breaks down. They share one array."""
    # The usual shadow is the right side. If that is sparse, it soon leads to a breakdown.
    shadow = np.random.default_rng(0).random(right_side.size) - 0.5
    solution = np.zeros(right_side.size)
    residual = right_side.copy()
    direction = residual.copy()
    rho = shadow @ residual
    while True:
        check_deadline()
        image = apply(direction)
        alpha = rho / (shadow @ image)
        if not math.isfinite(alpha):
            return
        solution += alpha * direction
        residual -= alpha * image
        yield Approximation(solution, math.sqrt(residual @ residual))

        check_deadline()
        residual_image = apply(residual)
        omega = (residual_image @ residual) / (residual_image @ residual_image)
        if not math.isfinite(omega):
            return
        solution += omega * residual
        residual -= omega * residual_image
        yield Approximation(solution, math.sqrt(residual @ residual))

        next_rho = shadow @ residual
        direction -= omega * image
        direction *= (next_rho / rho) * (alpha / omega)
        direction += residual
        rho = next_rho
