"""Write each posterior as a mixture of the members that lie nearest around it (Lovejoy, 1991).

Of all mixtures w with Σ w(m) m = b, this takes the one of least variance, Σ w(m) |m − b|². That is
a small linear program, whose answer is the simplex around b in the members' Delaunay triangulation.
It suits beliefs over a few states. Over many, the members seldom surround a posterior.
"""

import numpy as np
from scipy import sparse

from token_envs.arrays import Bools, Floats, Ints

from ...support.deadlines import check_deadline
from ..markov.matrices import Matrix, origins_of
from .beliefs import OUTSIDE, BeliefSet, conditioned

PAIRS_AT_ONCE = 200_000  # of a posterior and a member
NO_GAIN = 1e-12  # in variance
LEAST_PIVOT = 1e-9
MOST_PIVOTS = 100
ROUNDING = 1e-14


def interpolated(beliefs: BeliefSet) -> Matrix:
    """By branch and member: the probability of the branch, times the member's weight in it."""
    # The members that show one observation lie side by side in `order`, with its corners first.
    order = np.argsort(beliefs.shows, kind="stable")
    shows = beliefs.shows[order]
    firsts = shows.searchsorted(beliefs.branches.shows)
    counts = shows.searchsorted(beliefs.branches.shows, side="right") - firsts
    corners = beliefs.pomdp.shows
    columns = np.argsort(order)[: corners.size] - shows.searchsorted(corners)
    points = _dense(beliefs.members[order], columns)
    posteriors = _dense(conditioned(beliefs.pomdp, beliefs.predictions)[1], columns)

    inside = np.flatnonzero(beliefs.targets != OUTSIDE)
    entries = [(np.ones(inside.size), inside, beliefs.targets[inside])]
    outside = np.flatnonzero(beliefs.targets == OUTSIDE)
    outside = outside[np.argsort(-counts[outside], kind="stable")]
    while outside.size:
        check_deadline()
        most = counts[outside[0]]
        some, outside = np.split(outside, [PAIRS_AT_ONCE // most + 1])
        places = firsts[some, None] + np.minimum(np.arange(most), counts[some, None] - 1)
        chosen, weights = _mixtures(posteriors[some], points[places])
        rows, parts = np.nonzero(weights)
        members = order[firsts[some[rows]] + chosen[rows, parts]]
        entries.append((weights[rows, parts], some[rows], members))

    weights, branches, members = map(np.concatenate, zip(*entries, strict=True))
    weights *= beliefs.branches.probabilities[branches]
    return sparse.csr_array((weights, (branches, members)), (firsts.size, beliefs.size))


def _dense(beliefs: Matrix, columns: Ints) -> Floats:
    """With a column for each of the states that show one observation."""
    dense = np.zeros((beliefs.shape[0], columns.max() + 1))
    dense[origins_of(beliefs), columns[beliefs.indices]] = beliefs.data
    return dense


def _mixtures(posteriors: Floats, points: Floats) -> tuple[Ints, Floats]:
    """For each posterior, some of its `points` and their weights. The first points are corners.

    Rounding must not make a mixture false. So it is shrunk to fit, and the corners take the rest.
    """
    basis, weights, is_corner = _least_variance(posteriors, points)
    weights = weights.clip(0) * ~is_corner
    chosen = np.take_along_axis(points, basis[..., None] * ~is_corner[..., None], axis=1)
    totals = np.einsum("bk,bks->bs", weights, chosen)
    room = np.divide(posteriors, totals, out=np.ones(totals.shape), where=totals > posteriors)
    scale = room.min(axis=1, keepdims=True)
    rest = posteriors - scale * totals
    rest[rest <= ROUNDING * posteriors] = 0
    return np.hstack([basis, np.indices(basis.shape)[1]]), np.hstack([scale * weights, rest])


def _least_variance(posteriors: Floats, points: Floats) -> tuple[Ints, Floats, Bools]:
    """The revised simplex method for the least Σ w(m) |m|², on all the posteriors at once.

    It starts from the corners. Returns the last basis, its weights, and which corners never left.
    """
    n_posteriors, n_states = posteriors.shape
    is_impossible = np.einsum("bms,bs->bm", points, posteriors == 0) > 0
    costs = np.where(is_impossible, np.inf, np.einsum("bms,bms->bm", points, points))
    basis = np.tile(np.arange(n_states), (n_posteriors, 1))
    is_corner = np.ones(basis.shape, np.bool_)
    inverse = np.tile(np.eye(n_states), (n_posteriors, 1, 1))
    weights = posteriors.copy()
    prices = np.ones(basis.shape)

    active = np.arange(n_posteriors)
    for _ in range(MOST_PIVOTS):
        reduced_costs = costs[active] - np.einsum("bms,bs->bm", points[active], prices[active])
        gains = reduced_costs.min(axis=1)
        goes_on = gains < -NO_GAIN
        active, gains = active[goes_on], gains[goes_on]
        if not active.size:
            break
        entering = reduced_costs[goes_on].argmin(axis=1)

        directions = np.einsum("bks,bs->bk", inverse[active], points[active, entering])
        steps = np.full(directions.shape, np.inf)
        np.divide(weights[active].clip(0), directions, out=steps, where=directions > LEAST_PIVOT)
        leaving = steps.argmin(axis=1)
        pivots = np.arange(active.size), leaving
        pivot_rows = inverse[active, leaving] / directions[pivots][:, None]

        directions[pivots] -= 1
        inverse[active] -= directions[..., None] * pivot_rows[:, None]
        weights[active] -= directions * steps[pivots][:, None]
        prices[active] += gains[:, None] * pivot_rows
        basis[active, leaving] = entering
        is_corner[active, leaving] = False
    return basis, weights, is_corner
