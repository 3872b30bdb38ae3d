"""Everything that the rest of the package asks of a solver, each in its plain form.

`fast/auto.py` overrides these with what suits a large or structured model. They answer alike.
"""

from collections.abc import Callable
from typing import Any, Protocol

from token_envs.arrays import Actions, Floats

from ...support.threads import serial_blas
from ..markov.certificate import CertifiedBackup, Guess
from ..markov.linear_solver import DirectSolver, LinearSolver
from ..markov.long_run import PRECISE, ChainSolver, StoppingCriterion
from ..markov.mdp import Mdp
from ..markov.sparse_mdp import SparseMdp
from .textbook import Planner, TextbookPlanner

Orderings = dict[tuple[bytes, bytes], Any]  # orders of elimination, by pattern of transitions


class SharedSolver(LinearSolver, Protocol):
    """A linear solver whose factors give a policy's state occupancy too."""

    def long_run(self, policy: Actions) -> Floats | None:
        """That occupancy, or None if the factors do not settle it."""


class Solvers:
    """Policy iteration and Gaussian elimination, on explicit matrices."""

    def planner(self, mdp: Mdp) -> Planner:
        """The planner of "auto" for a model."""
        return self.planner_on(lambda: mdp.explicit)

    def planner_on(
        self,
        explicit: Callable[[], SparseMdp],
        structured: LinearSolver | None = None,
        *,
        may_mix_quickly: bool = False,
    ) -> Planner:
        """The same for any MDP.

        Args:
            explicit: Gives its matrices.
            structured: A linear solver that needs no matrices, if there is one.
            may_mix_quickly: Whether value iteration is worth a try.
        """
        return TextbookPlanner(explicit(), "policy_iteration")

    def warm_start(self, mdp: Mdp) -> Guess | None:
        """A first guess at the optimum, if one is worth making."""
        return None

    def rough_backup(self, mdp: Mdp) -> CertifiedBackup | None:
        """The backup of nearly optimal values, if those are quicker to find than the optimum."""
        return None

    def linear_solver(self, mdp: Mdp) -> LinearSolver:
        """One that can evaluate every policy of a model."""
        return DirectSolver(mdp.explicit)

    def shared_solver(self, mdp: SparseMdp, orderings: Orderings) -> SharedSolver | None:
        """One that shares its order of elimination with similar MDPs, if that pays."""
        return None

    def chain_solver(
        self, criterion: StoppingCriterion = PRECISE, may_mix_quickly: bool = True
    ) -> ChainSolver:
        """One for the linear systems of any Markov chain."""
        return ChainSolver()

    @serial_blas()
    def long_run(
        self,
        mdp: Mdp,
        probabilities: Floats,
        criterion: StoppingCriterion = PRECISE,
        structured: LinearSolver | None = None,
    ) -> Floats:
        """A policy's state occupancy, from the start. A planner's `structured` saves some work."""
        solver = self.chain_solver(criterion.flattened(mdp.shape), mdp.model.system.age is None)
        occupancy = solver.long_run(mdp.chain(probabilities), mdp.start.ravel(), mdp.restart)
        return occupancy.reshape(mdp.shape)
