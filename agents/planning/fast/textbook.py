"""Run a textbook method on a model, and check its answer."""

from functools import cached_property

from token_envs.arrays import Actions, Bools, Floats

from ..errors import CannotFinish
from ..markov.actions import last_true
from ..markov.bellman import BellmanOperator
from ..markov.certificate import CertifiedBackup, Problem
from ..markov.costs import LOOSE_AIM, Costs, aim_for
from ..markov.linear_solver import DirectSolver, LinearSolver
from ..markov.mdp import Mdp
from ..markov.plan import Guess, Plan
from ..markov.sparse_mdp import SparseMdp
from ..methods.policy_iteration import policy_iteration
from ..methods.progress import Progress
from ..methods.rvia import rvia
from .selection import explicit_solver_for, solver_for, suits_sweeps


class TextbookPlanner:
    """Finds optimal plans on one MDP by "rvia" or by "policy_iteration"."""

    def __init__(self, mdp: Mdp, method: str) -> None:
        self.mdp = mdp
        self.method = method

    def plan(
        self, cost: Floats, guess: Guess | None = None, progress: Progress | None = None
    ) -> Plan:
        """The method's plan for a `cost` by system state and action."""
        progress = progress or Progress()
        guess = guess or Guess(last_true(self.mdp.choices))
        bellman = BellmanOperator(self.mdp.explicit, Costs(cost), aim_for(self.mdp.size))
        if self.method == "rvia":
            answer = rvia(bellman, progress, guess.values)
        else:
            answer = policy_iteration(bellman, self._solver, progress, guess.policy)

        backup = certified_backup(self.mdp.explicit, bellman.costs, answer)
        if not backup.is_within(10 * LOOSE_AIM):
            raise CannotFinish(f"{self.method} ended with gain bounds {backup.span:.3g} apart")
        return Plan.of(answer.policy, backup)

    @cached_property
    def _solver(self) -> LinearSolver:
        if suits_sweeps(self.mdp):
            return _SweepsOrExplicit(self.mdp)
        return solver_for(self.mdp)


def certified_backup(mdp: SparseMdp, costs: Costs, answer: Guess) -> CertifiedBackup:
    """The backup that checks a method's values."""
    return CertifiedBackup.at(Problem(DirectSolver(mdp), costs, aim_for(mdp.size)), answer.values)


class _SweepsOrExplicit:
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
