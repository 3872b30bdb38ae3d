"""Start a large token model from a rough solution for buckets half the size."""

from dataclasses import replace
from itertools import islice

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.buckets import Bucket

from ...support.deadlines import check_deadline
from ..markov.bellman import Costs, rtol_for
from ..markov.certificate import CertifiedBackup, Guess, PlanningProblem
from ..markov.mdp import Mdp
from .newton import newton_steps
from .selection import solver_for, suits_sweeps

WORTH_A_WARM_START = 10_000  # states
WORTH_POLISHING = 100_000  # a step here saves several at four times the size
ROUGH_STEPS = 25
EDGE_SHARE = 0.4


def rough_backup(mdp: Mdp, guess: Guess | None = None) -> CertifiedBackup | None:
    """Take Newton steps until fewer actions change than there are levels. None if that is slow."""
    problem = PlanningProblem(solver_for(mdp), Costs(mdp.cost), rtol_for(mdp.size))
    for backup, changed_actions in islice(newton_steps(problem, guess), ROUGH_STEPS):
        check_deadline()
        is_near = mdp.size < WORTH_POLISHING or backup.span < 1000 * backup.tolerances.item()
        if is_near and changed_actions < mdp.shape[1]:
            return backup
    return None


def warm_start(mdp: Mdp) -> Guess | None:
    """The smaller buckets' policy and values, stretched over the real levels. None if no use."""
    buckets = mdp.model.buckets
    if mdp.size < WORTH_A_WARM_START or not suits_sweeps(mdp):
        return None
    if len(buckets) == 1 and buckets[0].unit == 1:
        return None  # it needs few steps anyway, and fewer from the greedy baseline
    dearest = mdp.model.state_layout.spends.max(axis=(1, 2), initial=1)
    smaller = tuple(map(_halved, buckets, dearest))
    if smaller == buckets:
        return None

    coarse = Mdp(replace(mdp.model, buckets=smaller))
    backup = rough_backup(coarse, warm_start(coarse))
    if backup is None:
        return None

    shape = -1, *(bucket.capacity + 1 for bucket in smaller)
    policy = backup.policy.reshape(shape)
    values = backup.values[0].reshape(shape)
    for axis, (small, large) in enumerate(zip(smaller, buckets, strict=True), start=1):
        check_deadline()
        mean_values = np.moveaxis(values, axis, 0).reshape(small.capacity + 1, -1).mean(axis=1)
        twins, extra_values = _stretch(small, large, mean_values)
        policy = policy.take(twins, axis)
        values = values.take(twins, axis)
        values += extra_values.reshape(-1, *[1] * (len(buckets) - axis))
    return Guess(policy.reshape(mdp.shape), values.reshape(mdp.shape))


def _halved(bucket: Bucket, dearest_spend: int) -> Bucket:
    if bucket.size < 4 * dearest_spend:
        return bucket
    return replace(bucket, size=bucket.size // 2)


def _stretch(small: Bucket, large: Bucket, mean_values: Floats) -> tuple[Ints, Floats]:
    """For each large level: its twin among the small ones, and the value of its further tokens.

    Thresholds move fast near an empty or a full bucket, so only the middle is stretched. Whole
    tokens are put in, each worth what a token is worth at its twin's level.
    """
    edge = max(small.unit, EDGE_SHARE * small.capacity)

    def corners(capacity: int) -> list[float]:
        return [0, edge, max(capacity - edge, edge), capacity]

    levels = np.arange(large.capacity + 1)
    squeezed = np.interp(levels, corners(large.capacity), corners(small.capacity))
    added_tokens = np.rint((levels - squeezed) / small.unit).astype(np.int64)
    twins = (levels - small.unit * added_tokens).clip(0, small.capacity)

    above = np.minimum(twins + small.unit, small.capacity)
    token_values = mean_values[above] - mean_values[above - small.unit]
    return twins, np.cumsum(np.diff(added_tokens, prepend=0) * token_values)
