"""Choose a linear solver by a model's size and structure."""

import numpy as np

from ..markov.linear_solver import DirectSolver, LinearSolver
from ..markov.mdp import Mdp
from ..markov.sizes import is_large
from ..markov.sparse_mdp import SparseMdp
from .ages import falls_back, is_self_loop

WORTH_ITERATING = 400  # states. With fewer, even a dense elimination takes a millisecond or two


def solver_for(mdp: Mdp) -> LinearSolver:
    """The sweeps where they suit, and otherwise a solver on the explicit matrices."""
    if not suits_sweeps(mdp):
        return explicit_solver_for(mdp.explicit)
    from .sweeps.solver import Sweeps

    return Sweeps(mdp)


def explicit_solver_for(mdp: SparseMdp) -> LinearSolver:
    """Elimination for a small MDP. For a large one, a race between that and Krylov steps."""
    if not is_large(mdp.size):
        return DirectSolver(mdp)
    from .explicit import RacingSolver

    return RacingSolver(mdp)


def suits_sweeps(mdp: Mdp) -> bool:
    """Whether a large model has buckets, and either an age to sweep or more levels than states."""
    if not is_large(mdp.size) or not mdp.model.buckets:
        return False
    n_states, n_levels = mdp.shape
    if n_levels >= n_states:
        return True
    is_anchor = np.zeros(n_states, np.bool_)
    is_anchor[mdp.transitions.indices[falls_back(mdp) & ~is_self_loop(mdp)]] = True
    return bool(is_anchor.mean() <= 0.5)
