"""Choose between the general and the fast path, and give large models a warm start."""

from dataclasses import replace

import numpy as np

from token_envs.arrays import Bools

from .algebra.direct import Direct
from .algebra.mdp import Mdp
from .policy_iteration import bold

# Below this, LU is done before Numba has loaded.
SMALL = 3000
WORTH_A_WARM_START = 10_000


def algebra_for(mdp: Mdp) -> Direct:
    """Sweeps for a large model with buckets, LU for the rest."""
    if mdp.size < SMALL or not mdp.model.buckets:
        return Direct(mdp)
    from .algebra.sweeps import Sweeps

    return Sweeps(mdp)


def warm_start(algebra: Direct) -> Bools | None:
    """A rough policy for buckets half the size, stretched over the levels of the real ones."""
    mdp, buckets = algebra.mdp, algebra.mdp.model.buckets
    if mdp.size < WORTH_A_WARM_START or all(bucket.size < 4 for bucket in buckets):
        return None
    smaller = tuple(replace(b, size=b.size if b.size < 4 else b.size // 2) for b in buckets)
    coarse = type(algebra)(Mdp(replace(mdp.model, buckets=smaller)))
    plan = bold(coarse, warm_start(coarse), mdp.cost, rough=True)
    if plan is None:
        return None
    policy = plan.policy.reshape(-1, *(bucket.capacity + 1 for bucket in smaller))
    for axis, (small, large) in enumerate(zip(smaller, buckets, strict=True), start=1):
        # Thresholds move fast near an empty or a full bucket, so only the middle is stretched.
        edge = max(small.unit, small.capacity / 5)
        real, rough = ([0, edge, max(c - edge, edge), c] for c in (large.capacity, small.capacity))
        levels = np.interp(np.arange(large.capacity + 1), real, rough)
        policy = policy.take(np.rint(levels).astype(np.int64), axis=axis)
    return policy.reshape(mdp.shape)
