"""A chain's long-run shares of time, by sweeps, powers, Krylov steps or elimination."""

import numpy as np

from token_envs.arrays import Floats

from ...support.deadlines import check_deadline
from ...support.threads import serial_blas
from ..markov.chains import ACCURACY, ChainSolver
from ..markov.elimination.factors import Factors, factorise
from ..markov.linear_solver import LinearSolver
from ..markov.matrices import Indices, Matrix
from ..markov.mdp import Mdp
from ..markov.parts import Parts
from ..markov.sizes import is_large
from .need import PRECISE, Need, two_starts
from .selection import WORTH_ITERATING, suits_sweeps
from .value_iteration import DAMPING, MAX_SWEEPS, sweeps_needed

POWERS_TO_A_LOOK = 10


@serial_blas()
def long_run(
    mdp: Mdp, probabilities: Floats, need: Need | None = None, solver: LinearSolver | None = None
) -> Floats:
    """The share of time that a policy spends in each state, from the start.

    By default the shares are good enough to give the cost. The model's `solver` saves some work.
    """
    if need is None:
        need = Need(accuracy=1e-9, stakes=mdp.cost.max(axis=1, keepdims=True) - mdp.cost.min())
    if suits_sweeps(mdp):
        from .sweeps.solver import Sweeps
        from .sweeps.stationary import stationary_by_sweeps

        sweeps = solver if isinstance(solver, Sweeps) else Sweeps(mdp)
        shares = stationary_by_sweeps(sweeps, probabilities, need)
        if shares is not None:
            return shares

    stakes = np.append(np.broadcast_to(need.stakes, mdp.shape), 0)  # the last is the restart's
    chains = IteratingChainSolver(need._replace(stakes=stakes), mdp.model.system.age is None)
    shares = chains.long_run(mdp.chain(probabilities), mdp.start.ravel(), mdp.restart)
    return shares.reshape(mdp.shape)


def transient_factors(flows: Matrix, exits: Floats) -> Factors:
    """Something that solves with I − P, for states that are all left in the end."""
    if not is_large(exits.size):
        return factorise(flows, exits, ACCURACY)
    from .krylov.chains import TransientSystem

    return TransientSystem(flows, exits)


class IteratingChainSolver(ChainSolver):
    """Leaves elimination to small chains, and to those on which iteration is slow.

    Args:
        need: Its stakes are by state of the whole chain, or one for all.
        may_mix_quickly: Whether plain powers of P are worth a try.
    """

    def __init__(self, need: Need = PRECISE, may_mix_quickly: bool = True) -> None:
        self.need = need
        self.may_mix_quickly = may_mix_quickly

    def visits(self, flows: Matrix, exits: Floats, start: Floats) -> Floats:
        """See `ChainSolver`."""
        return np.maximum(transient_factors(flows, exits).solve(start, trans="T"), 0)

    def stationary(self, chain: Matrix, classes: Parts, states: Indices) -> Floats:
        """See `ChainSolver`."""
        need = self.need
        if need.stakes.size > 1:
            need = need._replace(stakes=need.stakes[states])
        if self.may_mix_quickly and states.size >= WORTH_ITERATING:
            shares = stationary_by_powers(chain, classes, need)
            if shares is not None:
                return shares
        if not is_large(states.size):
            return super().stationary(chain, classes, states)
        from .krylov.chains import stationary

        return stationary(chain, classes, need)


def stationary_by_powers(chain: Matrix, classes: Parts, need: Need) -> Floats | None:
    """Iterate μ ← μ + τ (μP − μ) from two starts until they agree. None if that is slow."""
    backwards = chain.T
    both = np.column_stack(two_starts(classes))
    disagreement = 2.0 * classes.count
    goal = classes.count * min(need.accuracy, 1e-11)
    for done in range(POWERS_TO_A_LOOK, MAX_SWEEPS, POWERS_TO_A_LOOK):
        for _ in range(POWERS_TO_A_LOOK):
            check_deadline()
            moved = backwards @ both
            moved *= DAMPING
            both *= 1 - DAMPING
            both += moved

        one, other = both.T
        errors = abs(one - other)
        earlier = disagreement
        disagreement = float(errors.sum())
        if disagreement <= goal and need.is_met(errors, one, classes.count):
            return classes.normalised(one)
        # A single state takes some steps to spread, in which the two ends come no nearer.
        needed = sweeps_needed(earlier, disagreement, POWERS_TO_A_LOOK, goal)
        if done > 2 * POWERS_TO_A_LOOK and done + needed > MAX_SWEEPS:
            break
    return None
