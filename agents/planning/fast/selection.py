"""Choose linear solvers by a model's size and structure: for a Newton step, and for a chain.

The choice is among sweeps, powers of the matrix, Krylov steps and elimination.
"""

from functools import cached_property

import numpy as np

from token_envs.arrays import Actions, Bools, Floats

from ...support.deadlines import check_deadline
from ...support.threads import serial_blas
from ..markov.elimination.factors import Factors
from ..markov.graphs import Parts
from ..markov.linear_solver import DirectSolver, LinearSolver
from ..markov.long_run import PRECISE, ChainSolver, StoppingCriterion, two_starts
from ..markov.matrices import WORTH_ITERATING, Indices, Matrix, is_large
from ..markov.mdp import Mdp
from ..markov.sparse_mdp import SparseMdp
from .sweeps.ages import falls_back, is_self_loop
from .value_iteration import DAMPING, MAX_SWEEPS, sweeps_needed

POWERS_TO_A_LOOK = 10
MANY_PATTERNS = 64  # a memory that moves in more ways is not worth lumping over the system states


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
    """Whether a large model has levels, and either an age to sweep or more levels than states."""
    if not is_large(mdp.size) or not mdp.level_axes:
        return False
    if mdp.model.system.fallbacks.any():  # the sweeps take action 0 to be allowed everywhere
        return False
    if mdp.n_nodes > 1 and len(mdp.moves) > MANY_PATTERNS:
        return False
    n_states, n_levels = mdp.shape
    if n_levels >= n_states:
        return True
    is_anchor = np.zeros(n_states, np.bool_)
    is_anchor[mdp.transitions.indices[falls_back(mdp) & ~is_self_loop(mdp)]] = True
    return bool(is_anchor.mean() <= 0.5)


class SweepsOrExplicit:
    """A `LinearSolver` for a method that must evaluate even a policy on which the sweeps fail."""

    forcing_term = 0.0

    def __init__(self, mdp: Mdp) -> None:
        self._mdp = mdp
        self._sweeps = solver_for(mdp)
        self.choices: Bools = mdp.choices
        self.parts = self._sweeps.parts

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        return self._sweeps.changes(values)

    def newton_step(
        self, policy: Actions, residual: Floats, regularisation: float, accuracy: float
    ) -> Floats | None:
        step = self._sweeps.newton_step(policy, residual, regularisation, accuracy)
        if step is None:
            step = self._explicit.newton_step(policy, residual, regularisation, accuracy)
        return step

    @cached_property
    def _explicit(self) -> LinearSolver:
        return explicit_solver_for(self._mdp.explicit)


@serial_blas()
def long_run_by_sweeps(
    mdp: Mdp, probabilities: Floats, criterion: StoppingCriterion, solver: LinearSolver | None
) -> Floats | None:
    """A policy's state occupancy with no matrix built, if the sweeps can find it."""
    from .sweeps.solver import Sweeps
    from .sweeps.stationary import stationary_by_sweeps

    sweeps = solver if isinstance(solver, Sweeps) else Sweeps(mdp)
    return stationary_by_sweeps(sweeps, probabilities, criterion)


class IteratingChainSolver(ChainSolver):
    """Leaves elimination to small chains, and to those on which iteration is slow.

    Args:
        criterion: Its weights are by state of the whole chain, or one for all.
        may_mix_quickly: Whether plain powers of P are worth a try.
    """

    def __init__(
        self, criterion: StoppingCriterion = PRECISE, may_mix_quickly: bool = True
    ) -> None:
        self.criterion = criterion
        self.may_mix_quickly = may_mix_quickly

    def factors(self, flows: Matrix, exits: Floats) -> Factors:
        """See `ChainSolver`."""
        if not is_large(exits.size):
            return super().factors(flows, exits)
        from .krylov.chains import TransientSystem

        return TransientSystem(flows, exits)

    def stationary(self, chain: Matrix, classes: Parts, states: Indices) -> Floats:
        """See `ChainSolver`."""
        criterion = self.criterion
        if criterion.weights.size > 1:
            criterion = criterion._replace(weights=criterion.weights[states])
        if self.may_mix_quickly and states.size >= WORTH_ITERATING:
            occupancy = stationary_by_powers(chain, classes, criterion)
            if occupancy is not None:
                return occupancy
        if not is_large(states.size):
            return super().stationary(chain, classes, states)
        from .krylov.chains import stationary

        return stationary(chain, classes, criterion)


def stationary_by_powers(
    chain: Matrix, classes: Parts, criterion: StoppingCriterion
) -> Floats | None:
    """Iterate μ ← μ + τ (μP − μ) from two starts until they agree. None if that is slow."""
    backwards = chain.T
    both = np.column_stack(two_starts(classes))
    disagreement = 2.0 * classes.count
    goal = classes.count * min(criterion.accuracy, 1e-11)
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
        if disagreement <= goal and criterion.is_met(errors, one, classes.count):
            return classes.normalised(one)
        # A single state takes some steps to spread, in which the two ends come no nearer.
        needed = sweeps_needed(earlier, disagreement, POWERS_TO_A_LOOK, goal)
        if done > 2 * POWERS_TO_A_LOOK and done + needed > MAX_SWEEPS:
            break
    return None
