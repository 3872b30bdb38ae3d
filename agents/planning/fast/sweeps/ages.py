"""How a system's transitions move its age, which decides whether it can be swept."""

import numpy as np

from token_envs.arrays import Bools

from ...markov.matrices import origins_of
from ...markov.mdp import Mdp


def falls_back(mdp: Mdp) -> Bools:
    """For each of the system's transitions, whether the age does not grow."""
    ages = mdp.model.system.ages
    origins = origins_of(mdp.transitions) // mdp.n_actions
    return np.asarray(ages[mdp.transitions.indices] <= ages[origins])


def is_self_loop(mdp: Mdp) -> Bools:
    """For each of the system's transitions, whether it stays in its state."""
    return np.asarray(mdp.transitions.indices == origins_of(mdp.transitions) // mdp.n_actions)
