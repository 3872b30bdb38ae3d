"""An arm of the restless bandit: one sensor as explicit tables, in the order of its layout."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from token_envs.arrays import Bools, Floats
from token_envs.model import Model

from ...planning.markov.mdp import Mdp


class Arm(NamedTuple):
    """One sensor's token MDP. Action 0 is passive, and action 1 is active."""

    matrices: tuple[sparse.csr_array, sparse.csr_array]  # a masked update has an empty row
    cost: Floats  # by action and state
    allowed: Bools
    start: Floats

    @classmethod
    def of(cls, model: Model, *, whole: bool = False) -> "Arm":
        """With `whole`, states that cannot be reached have their transitions too."""
        mdp = Mdp(model, whole=whole)
        _, n_levels = mdp.shape
        # The planner has the buckets' levels varying fastest, and a layout has them slowest.
        order = np.arange(mdp.size).reshape(mdp.shape).T.ravel()
        idle = mdp.explicit.matrix[order][:, order]
        update = mdp.explicit.matrix[mdp.size + order][:, order]
        return cls(
            matrices=(idle, update),
            cost=np.tile(mdp.cost.T, n_levels),
            allowed=model.state_layout.allowed.ravel(),
            start=mdp.start.T.ravel(),
        )
