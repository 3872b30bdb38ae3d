"""The general path: explicit sparse matrices and LU. It needs no structure and no compiler."""

import numpy as np
from scipy import sparse

from token_envs.arrays import Bools, Floats

from .chains import dominant_lu, long_run
from .mdp import Mdp


class Direct:
    """The three operations that policy iteration and evaluation need."""

    def __init__(self, mdp: Mdp) -> None:
        self.mdp = mdp

    def expectations(self, values: Floats) -> Floats:
        """The expected next value after each action: shape (2, *mdp.shape)."""
        return np.reshape(self.mdp.matrix @ values.ravel(), (2, *self.mdp.shape))

    def correction(
        self, policy: Bools, residual: Floats, leak: float, accuracy: float
    ) -> Floats | None:
        """Solve (I − (1 − leak) P) x + g = residual for x, up to a constant. None is a failure."""
        matrix = sparse.eye_array(self.mdp.size) - (1 - leak) * self.mdp.chain(policy)
        solve, right = dominant_lu(matrix.tocsc()).solve, residual.ravel()
        # The first solve is swamped by the constant g / leak, and serves only to find g.
        return np.reshape(solve(right - leak * solve(right).mean()), self.mdp.shape)

    def long_run(self, policy: Floats) -> Floats:
        """The share of time spent in each state, from the start."""
        return long_run(self.mdp.chain(policy), self.mdp.start.ravel()).reshape(self.mdp.shape)
