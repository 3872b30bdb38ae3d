"""Triangle bisection for two budgets (Delfani and Pappas, 2024, Algorithm 1), repaired.

Keep a triangle of multipliers that holds a maximum of the dual, cut its longest edge, and keep
one half. The printed rule for choosing the half can discard the optimum. Here the dual is
maximised along the cut, and the half to which the supergradient there points is kept: by
concavity, no point of the other half is better.
"""

import numpy as np

from token_envs.arrays import Floats

from .lagrangian import Lagrangian
from .mixing import closed, mix

MAX_CUTS = 200


def triangle_bisection(dual: Lagrangian) -> Floats:
    """The triangles, shape (n, 3, 2). The policies met on the way mix to the optimum."""
    length = dual.reach()
    # The first two corners are always the ends of the longest edge.
    triangles, known = [np.array([[length, 0], [0, length], [0, 0]])], 0
    for _ in range(MAX_CUTS):
        if len(dual.candidates) > known:
            known, mixture = len(dual.candidates), mix(dual.candidates)
            dual.bound_at(mixture.multipliers)  # a certificate only: it adds no policy
        if closed(dual, mixture):
            break
        first, second, apex = triangles[-1]
        middle = (first + second) / 2
        uphill = dual.maximise_along(apex, middle)
        kept = first if uphill @ (first - second) >= 0 else second
        # Half of a right isosceles triangle is another, with the right angle at the midpoint.
        triangles.append(np.array([kept, apex, middle]))
    return np.array(triangles)
