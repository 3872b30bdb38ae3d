"""A preconditioner for the slow random walk of the buckets.

Within a few slots the system's state forgets where it began, but a large bucket takes
thousands. Lumping the system's states together, each weighted by its visits, leaves a small
chain on the levels alone with nearly the same slow behaviour. LU solves that chain.
"""

import numpy as np
from scipy import sparse

from token_envs.arrays import Floats

from ..markov.elimination import dominant_lu
from ..markov.mdp import Mdp

MIN_LEAK = 1e-9
# Levels times the levels in a cross-section of their grid, which bounds the size of the LU.
MAX_FILL = 4e8


class Lumped:
    """An approximate inverse of the system that `Sweeps` solves on the anchors.

    Args:
        visits: The time spent in each state when `mass` starts from the anchors.
        inside: 1 at the anchors that take part, and 0 elsewhere.
    """

    def __init__(
        self, mdp: Mdp, chances: Floats, visits: Floats, mass: Floats, inside: Floats, leak: float
    ) -> None:
        self.mass, self.even, self.leak = mass, inside / inside.sum(), max(leak, MIN_LEAK)
        self.weights, levels = self.even.sum(axis=0), mdp.shape[1]
        longest = max((bucket.capacity + 1 for bucket in mdp.model.buckets), default=1)
        coupled = levels * levels / longest <= MAX_FILL
        # I − P of the lumped chain, with each row scaled by its visits.
        flows = np.zeros((len(mdp.moves), mdp.actions, levels))
        members = np.split(np.argsort(mdp.patterns), np.bincount(mdp.patterns).cumsum()[:-1])
        for pattern, states in enumerate(members):
            flows[pattern] = np.einsum("sl,asl->al", visits[states], chances[:, states])
        time = flows.sum(axis=(0, 1))
        moved = (flows[:, :, None] * mdp.refills[:, None, :, None]).reshape(-1, levels)
        targets, own = mdp.moves.reshape(-1, levels).view(np.int32), np.arange(levels, dtype="i4")
        moved[targets == own] = 0
        data = np.vstack(
            [moved.sum(axis=0) + self.leak * time + (time < 1e-200), -moved * coupled]
        ).T
        kept = data != 0
        rows = (
            data[kept],
            np.vstack([own, targets]).T[kept],
            np.append(0, kept.sum(axis=1).cumsum()),
        )
        self.transpose = dominant_lu(sparse.csc_array(rows, (levels, levels)))  # rows as columns
        # A gain g would show as the constant g / leak, and swamp the rest. It is taken out first.
        shares = self.transpose.solve(self.weights)
        self.time, self.shares = time, shares / (shares @ time + (not time.any()))

    def values(self, residual: Floats) -> Floats:
        fine = residual.reshape(self.mass.shape)
        lumped = np.einsum("al,al->l", self.mass, fine)
        gain = self.shares @ lumped
        coarse = self.transpose.solve(lumped - gain * self.time, trans="T")
        coarse += gain - self.weights @ coarse - residual.sum() / residual.size
        return np.ravel(fine + coarse)

    def masses(self, residual: Floats) -> Floats:
        """The transpose of `values`."""
        total = residual.sum()
        fine = residual.reshape(self.mass.shape) - total * self.even
        coarse = self.transpose.solve(fine.sum(axis=0) + self.leak * total * self.weights)
        coarse += (total - self.time @ coarse) * self.shares  # the leak magnifies rounding this way
        return np.ravel(fine + self.mass * coarse)

    def settling_time(self) -> float:
        """About how many slots the levels take to forget where they began, up to 1 / leak."""
        ramp = np.linspace(0, 1, self.time.size)
        ramp -= self.shares @ (self.time * ramp)
        visited = self.shares * self.time > 1e-12
        return float(abs(self.transpose.solve(self.time * ramp, trans="T"))[visited].max(initial=0))
