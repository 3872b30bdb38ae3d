"""Choose between the general and the fast algebra, and give large models a warm start."""

from dataclasses import replace

import numpy as np

from ...support.deadlines import check_deadline
from ..markov.bellman import Backup, Costs, PlanningProblem, Start
from ..markov.direct import DirectSolver
from ..markov.mdp import Mdp
from ..methods.policy_iteration import policy_iteration
from .sweeps import Sweeps

SMALL = 3000
WORTH_A_WARM_START = 10_000
WORTH_POLISHING = 100_000  # a step here saves several at four times the size
ROUGH_STEPS = 25


def suits_sweeps(mdp: Mdp) -> bool:
    return mdp.size >= SMALL and bool(mdp.model.buckets)


def algebra_for(mdp: Mdp) -> DirectSolver | Sweeps:
    return Sweeps(mdp) if suits_sweeps(mdp) else DirectSolver(mdp.matrix, mdp.choices)


def rough_point(mdp: Mdp, start: Start | None = None) -> Backup | None:
    """Stop once fewer actions change than there are levels. None if that takes too long."""
    problem = PlanningProblem(algebra_for(mdp), Costs(mdp.cost.T[..., None]))
    for point, _, flips in policy_iteration(problem, start, ROUGH_STEPS):
        check_deadline()
        near = mdp.size < WORTH_POLISHING or point.width < 1000 * point.tolerances[0]
        if near and flips < mdp.shape[1]:
            return point
    return None


def warm_start(mdp: Mdp) -> Start | None:
    """A rough solution for buckets half the size, stretched over the levels of the real ones."""
    buckets, dearest = mdp.model.buckets, mdp.model.layout.spends.max(axis=(1, 2), initial=1)
    smaller = tuple(
        replace(b, size=b.size // 2) if b.size >= 4 * most else b
        for b, most in zip(buckets, dearest, strict=True)
    )
    if mdp.size < WORTH_A_WARM_START or smaller == buckets:
        return None
    if len(buckets) == 1 and buckets[0].unit == 1:
        return None  # it needs few steps anyway, and fewer from the greedy baseline
    coarse = Mdp(replace(mdp.model, buckets=smaller))
    point = rough_point(coarse, warm_start(coarse))
    if point is None:
        return None
    shape = -1, *(bucket.capacity + 1 for bucket in smaller)
    policy, values = point.policy.reshape(shape), point.values[0].reshape(shape)
    for axis, (small, large) in enumerate(zip(smaller, buckets, strict=True), start=1):
        # Thresholds move fast near an empty or a full bucket, so only the middle is stretched.
        edge = max(small.unit, 0.4 * small.capacity)
        real, rough = ([0, edge, max(c - edge, edge), c] for c in (large.capacity, small.capacity))
        levels = np.arange(large.capacity + 1)
        # Whole tokens are put in, each worth what a token is worth at that level.
        added = np.rint((levels - np.interp(levels, real, rough)) / small.unit).astype(np.int64)
        twins = (levels - small.unit * added).clip(0, small.capacity)
        mean = np.moveaxis(values, axis, 0).reshape(small.capacity + 1, -1).mean(axis=1)
        above = np.minimum(twins + small.unit, small.capacity)
        worth = np.cumsum(np.diff(added, prepend=0) * (mean[above] - mean[above - small.unit]))
        policy, values = policy.take(twins, axis), values.take(twins, axis)
        values += worth.reshape(-1, *[1] * (len(buckets) - axis))
    return Start(policy.reshape(mdp.shape), values.reshape(mdp.shape))
