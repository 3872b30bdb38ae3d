"""The general path: explicit sparse matrices and LU. It needs no structure and no compiler."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from token_envs.arrays import Bools, Floats

from .chains import long_run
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
        size = self.mdp.size
        gain = sparse.csc_array(
            (np.ones(size), (np.arange(size), np.zeros(size, int))), (size, size)
        )
        matrix = sparse.eye_array(size) - (1 - leak) * self.mdp.chain(policy) + gain
        return np.reshape(splu(matrix.tocsc()).solve(residual.ravel()), self.mdp.shape)

    def long_run(self, policy: Floats) -> Floats:
        """The share of time spent in each state, from the start."""
        return long_run(self.mdp.chain(policy), self.mdp.start.ravel()).reshape(self.mdp.shape)
