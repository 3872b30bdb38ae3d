"""What a system would do beyond a cap, as far as its tables tell.

The *excess* k is how far past the cap the true value lies. With ∇ the backward difference along the
field at the cap, a cost is then higher by

    Σ ∇ʲc · C(k + j − 1, j), over j from 1      if it is a polynomial (Newton's formula), or
    ∇c · (r + r² + … + rᵏ)                      if each rise is r times the one before.

A charge on the *next* age meets the cap a step early. It is first carried on to the cap itself.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.caps import Cap, moves_from, stops_a_step_early
from token_envs.system import System

MAX_DEGREE = 5
ROUNDING = 1e-13
RATIO_ROUNDING = 1e-9


class Growth(NamedTuple):
    """How a cost or a spend goes on. Each table is by state at the cap and action."""

    differences: list[Floats]  # ∇ʲc from j = 1, where it is a polynomial
    ratio: float  # r
    rises: Floats  # ∇c, where it is geometric
    is_known: Bools
    shortfall: Floats  # what is missing at the cap itself


def growth_of(system: System, amounts: Floats, cap: Cap) -> Growth:
    """How a table of amounts, by state and action, goes on beyond a cap."""
    depths = np.arange(min(cap.n_depths, MAX_DEGREE + 4))
    by_depth = amounts[np.add.outer(depths * cap.step, cap.states)]
    is_known = _is_separable(system, amounts, cap)
    shortfall = np.zeros(by_depth.shape[1:])
    is_early = stops_a_step_early(system, amounts, cap)
    if is_early.any():
        below = _fitted(by_depth[1:])
        shortfall = is_early * (sum(below.differences) + below.ratio * below.rises)
        is_known &= below.is_known | ~is_early
        by_depth[0] += shortfall
    growth = _fitted(by_depth)
    return growth._replace(is_known=growth.is_known & is_known, shortfall=shortfall)


def _fitted(by_depth: Floats) -> Growth:
    """Fit both forms to the last few values. Each must hold at more values than it needs."""
    nothing = np.zeros(by_depth.shape[1:])
    if len(by_depth) < 3:  # two values can only be taken for a line
        slopes = list(by_depth[:-1] - by_depth[1:])
        return Growth(slopes, 1.0, nothing, np.full(nothing.shape, bool(slopes)), nothing)

    rounding = ROUNDING * abs(by_depth).max(axis=0)
    rises = next_differences = by_depth[:-1] - by_depth[1:]
    differences: list[Floats] = []
    is_known = np.zeros(nothing.shape, np.bool_)
    while len(next_differences) and len(differences) <= MAX_DEGREE:
        rounding = 2 * rounding
        # A polynomial that would turn and fall is only a likeness.
        is_rising = differences[-1] > 0 if differences else True
        is_known |= (abs(next_differences[:2]) <= rounding).all(axis=0) & is_rising
        if is_known.all():
            break
        differences.append(next_differences[0] * ~is_known)
        next_differences = next_differences[:-1] - next_differences[1:]

    ratio, is_geometric = _common_ratio(rises, ~is_known)
    differences = [each * is_known for each in differences]
    return Growth(differences, ratio, rises[0] * is_geometric, is_known | is_geometric, nothing)


def _common_ratio(rises: Floats, among: Bools) -> tuple[float, Bools]:
    """The ratio of the first entry whose rises have one, and all the entries that share it."""
    if len(rises) < 3 or not among.any():
        return 1.0, np.zeros_like(among)
    rises = rises[:4]
    is_rising = among & (rises > 0).all(axis=0)
    ratios = rises[:-1] / np.where(is_rising, rises[1:], 1)
    is_geometric = is_rising & (np.ptp(ratios, axis=0) <= RATIO_ROUNDING * ratios[0])
    if not is_geometric.any():
        return 1.0, is_geometric
    ratio = float(ratios[0][is_geometric][0])
    return ratio, is_geometric & (abs(ratios[0] - ratio) <= RATIO_ROUNDING * ratio)


def _is_separable(system: System, amounts: Floats, cap: Cap) -> Bools:
    """Two excesses add up, unless the rise along one field grows with the other at their corner."""
    is_separable = np.ones(amounts[cap.states].shape, np.bool_)
    for other in system._caps:
        if other.field != cap.field and other.n_depths > 1:
            values = system.states[cap.states, list(system.fields).index(other.field)]
            is_corner = values == other.value
            corners = cap.states[is_corner]
            here, there = (
                amounts[s] - amounts[s + cap.step] for s in (corners, corners + other.step)
            )
            is_separable[is_corner] &= abs(here - there) <= 4 * ROUNDING * abs(amounts[corners])
    return is_separable


def rise_shares(system: System, cap: Cap) -> Floats | None:
    """By state at the cap and action: of the moves that stay at the cap, the share that would rise.

    The twin just below the cap shows that. None unless each move keeps the field, raises it by
    one, or resets it to a value that does not depend on it. Otherwise, as in a queue, the capped
    chain is no image of the true one.
    """
    shape = system.allowed[cap.states].shape
    if cap.n_depths < 2:
        return None
    at_cap = moves_from(system, cap, 0)
    below = moves_from(system, cap, 1)
    resets = set(at_cap.depths.tolist()) - {0}
    resets_from_below = set(below.depths.tolist()) - {0, 1}
    if resets == {1} and not resets_from_below:  # depth 1 is where a reset leads
        return np.ones(shape)
    if resets != resets_from_below:
        return None
    if cap.n_depths > 2 and (moves_from(system, cap, 2).depths == 0).any():
        return None
    if not (below.depths == 1).any():
        return np.ones(shape)

    n_rows = shape[0] * shape[1]
    p_rise = below.chance_of(0, n_rows)
    p_keep = below.chance_of(1, n_rows)
    # Whether it rises must say nothing of the other fields, whose mean index is then the same.
    others = below.probabilities * (below.successors - below.depths * cap.step)
    after_rise, after_keep = (
        np.bincount(below.rows, others * (below.depths == d), n_rows) for d in (0, 1)
    )
    if not np.allclose(after_rise * p_keep, after_keep * p_rise, rtol=1e-9, atol=0):
        return None
    totals = p_rise + p_keep
    return np.divide(p_rise, totals, out=np.ones(n_rows), where=totals > 0).reshape(shape)
