"""Choose between the general and the fast path, and give large models a warm start."""

from dataclasses import replace

import numpy as np

from token_envs.arrays import Bools

from .direct import Direct
from .mdp import Mdp
from .policy_iteration import policy_iteration

# Below this, LU is done before Numba has loaded.
SMALL = 3000
SHRINK = 2


def algebra_for(mdp: Mdp) -> Direct:
    """Sweeps for a large model with buckets, LU for the rest."""
    if mdp.size < SMALL or not mdp.model.buckets:
        return Direct(mdp)
    from .sweeps import Sweeps

    return Sweeps(mdp)


def warm_start(algebra: Direct) -> Bools | None:
    """A rough policy for smaller buckets, stretched over the levels of the real ones."""
    mdp, buckets = algebra.mdp, algebra.mdp.model.buckets
    if mdp.size < SMALL or all(bucket.size <= 2 * SHRINK for bucket in buckets):
        return None
    smaller = tuple(replace(b, size=max(min(b.size, 2), b.size // SHRINK)) for b in buckets)
    coarse = type(algebra)(Mdp(replace(mdp.model, buckets=smaller)))
    policy = policy_iteration(coarse, warm_start(coarse), rough=True).policy
    policy = policy.reshape(-1, *(bucket.capacity + 1 for bucket in smaller))
    for axis, (small, large) in enumerate(zip(smaller, buckets, strict=True), start=1):
        marks = [0, large.unit, large.capacity], [0, small.unit, small.capacity]
        levels = np.interp(np.arange(large.capacity + 1), *marks)
        policy = policy.take(np.rint(levels).astype(np.int64), axis=axis)
    return policy.reshape(mdp.shape)
