"""Triangle bisection for two budgets (Delfani and Pappas, 2024, Algorithm 1), repaired.

Keep a triangle of multipliers that holds a maximum of the dual function d. Cut its longest edge,
and keep one half. At the end, mix the policies that were met so that both budgets hold.

The printed rule for choosing the half can discard the optimum. Here d is maximised along the cut.
If λ is that point and u a supergradient there with no part along the cut, then by concavity

    d(λ') ≤ d(λ) + u · (λ' − λ),

so no point on the side away from u is better. The half to which u points is kept.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats

from ..errors import CannotFinish
from .lagrangian import Lagrangian, is_on_plane
from .mixing import Mixture, is_optimal, mix

GROWTH = 4
MAX_STEPS = 200


class Bisection(NamedTuple):
    """The mixture, and the corners of each triangle in an array of shape (n, 3, 2)."""

    mixture: Mixture
    triangles: Floats


def triangle_bisection(dual: Lagrangian) -> Bisection:
    """Halve the triangle until the policies that were met mix to the optimum."""
    # The first two corners are always the ends of the longest edge.
    triangles = [first_triangle(dual)]
    n_mixed = 0
    for _ in range(MAX_STEPS):
        if len(dual.candidates) > n_mixed:
            n_mixed = len(dual.candidates)
            mixture = mix(dual.candidates)
            if mixture.is_feasible:
                dual.bound_at(mixture.multipliers)  # the certificate, which adds no policy
        if is_optimal(dual, mixture):
            break

        first, second, apex = triangles[-1]
        middle = (first + second) / 2
        uphill = maximise_along(dual, apex, middle)
        kept = first if uphill @ (first - second) >= 0 else second
        # Half of a right isosceles triangle is another, with the right angle at the midpoint.
        triangles.append(np.array([kept, apex, middle]))
    return Bisection(mixture, np.array(triangles))


def first_triangle(dual: Lagrangian) -> Floats:
    """A triangle at the origin, grown until the dual function falls beyond its long edge."""
    length = dual.first_multiplier()
    for _ in range(MAX_STEPS):
        corners = np.array([[length, 0], [0, length], [0, 0]])
        if maximise_along(dual, corners[0], corners[1]).max() <= 0:
            return corners
        length *= GROWTH
    raise CannotFinish("no multipliers were high enough to keep the budgets")


def maximise_along(dual: Lagrangian, start: Floats, end: Floats) -> Floats:
    """Maximise the dual function on a segment, and return a supergradient that proves the maximum.

    Each policy gives a line above the dual. The next point is where the lines of the two sides
    cross, so the search ends on the kink itself. There, the two sides' excesses are combined so
    that their parts along the segment cancel.
    """
    direction = end - start
    left = dual.best_at(start)
    right = dual.best_at(end)
    for _ in range(MAX_STEPS):
        rise = float(left.excess @ direction)
        fall = float(right.excess @ direction)
        if rise <= 0:
            return left.excess
        if fall >= 0:
            return right.excess

        crossing = (right.lagrangian(start) - left.lagrangian(start)) / (rise - fall)
        point = start + np.clip(crossing, 0, 1) * direction
        between = dual.best_at(point)
        if is_on_plane(point, between, (left, right)):
            break
        if between.excess @ direction > 0:
            left = between
        else:
            right = between
    return (rise * right.excess - fall * left.excess) / (rise - fall)
