"""A preconditioner for the slow random walk of the buckets.

Within a few slots the system's state forgets where it began, but a large bucket takes
thousands. Lumping the system's states together, each weighted by its visits, leaves a small
chain on the levels alone with nearly the same slow behaviour. LU solves that chain.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from token_envs.arrays import Floats

from .mdp import Mdp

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
        self, mdp: Mdp, policy: Floats, visits: Floats, mass: Floats, inside: Floats, leak: float
    ) -> None:
        self.mass, self.even, self.leak = mass, inside / inside.sum(), max(leak, MIN_LEAK)
        levels, here = mdp.shape[1], np.arange(mdp.shape[1])
        flows = np.zeros((len(mdp.chances), 2, levels))
        for pattern, (idling, updating) in enumerate(flows):
            members = (mdp.patterns == pattern).astype(np.float64)
            updating[:] = np.einsum("s,sl,sl->l", members, visits, policy)
            idling[:] = np.maximum(np.einsum("s,sl->l", members, visits) - updating, 0)
        time = flows.sum(axis=(0, 1))
        self.weights = self.even.sum(axis=0)
        moving = flows[:, :, None] * mdp.chances[:, None, :, None] * (mdp.moves != here)
        diagonal = moving.sum(axis=(0, 1, 2)) + self.leak * time + (time == 0)
        longest = max((bucket.capacity + 1 for bucket in mdp.model.buckets), default=1)
        kept = (moving > 0) & (levels * levels / longest <= MAX_FILL)
        rows = np.concatenate([np.broadcast_to(here, kept.shape)[kept], here])
        columns = np.concatenate([mdp.moves[kept], here])
        matrix = sparse.csc_array(
            (np.concatenate([-moving[kept], diagonal]), (rows, columns)), (levels, levels)
        )
        # The matrix is diagonally dominant, so it needs no pivoting.
        self.factor = splu(
            matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options={"SymmetricMode": True}
        )

    def values(self, residual: Floats) -> Floats:
        """Under a leak, a gain g shows as the constant g / leak; it is put back as the mean."""
        fine = residual.reshape(self.mass.shape)
        coarse = self.factor.solve(np.einsum("al,al->l", self.mass, fine))
        constant = self.weights @ coarse
        shift = self.leak * constant - residual.sum() / residual.size
        return np.ravel(fine + (coarse - constant + shift))

    def masses(self, residual: Floats) -> Floats:
        """The transpose of `values`."""
        total = residual.sum()
        fine = residual.reshape(self.mass.shape) - total * self.even
        coarse = self.factor.solve(fine.sum(axis=0) + self.leak * total * self.weights, trans="T")
        return np.ravel(fine + self.mass * coarse)
