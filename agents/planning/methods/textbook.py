"""Plan by a textbook method, and check its answer."""

import math
from typing import Protocol

from token_envs.arrays import Floats

from ..errors import CannotFinish
from ..markov.bellman import LOOSE_RTOL, BellmanOperator, Costs, last_true, rtol_for
from ..markov.certificate import CertifiedBackup, Guess, Plan, PlanningProblem
from ..markov.linear_solver import DirectSolver, LinearSolver
from ..markov.sparse_mdp import SparseMdp
from .policy_iteration import policy_iteration
from .progress import Progress
from .rvia import rvia


class Planner(Protocol):
    """Finds optimal plans on one MDP, for any costs.

    Attributes:
        structured: Its linear solver, if that needs no matrices. It can serve a policy's chain too.
    """

    structured: LinearSolver | None

    def plan(
        self,
        cost: Floats,
        guess: Guess | None = None,
        progress: Progress | None = None,
        floor: float = -math.inf,
    ) -> Plan:
        """The optimal plan for a `cost` by system state and action.

        `floor` is a lower bound that is known already, which may end the search sooner.
        """

    def optimal_backup(
        self, cost: Floats, guess: Guess | None, rtol: float | None
    ) -> CertifiedBackup | None:
        """The backup of the optimal relative values. None unless all states have one gain.

        By default, the relative tolerance suits the size.
        """


class TextbookPlanner:
    """A `Planner` that runs "rvia" or "policy_iteration".

    Args:
        solver: For policy evaluation. By default, elimination.
    """

    structured: LinearSolver | None = None

    def __init__(self, mdp: SparseMdp, method: str, solver: LinearSolver | None = None) -> None:
        self.mdp = mdp
        self.method = method
        self._solver = solver or DirectSolver(mdp)

    def plan(
        self,
        cost: Floats,
        guess: Guess | None = None,
        progress: Progress | None = None,
        floor: float = -math.inf,
    ) -> Plan:
        """See `Planner`."""
        answer, backup = self._run(cost, guess, progress or Progress(), rtol=None)
        return Plan.of(answer.policy, backup)

    def optimal_backup(
        self, cost: Floats, guess: Guess | None, rtol: float | None
    ) -> CertifiedBackup | None:
        """See `Planner`."""
        try:
            _, backup = self._run(cost, guess, Progress(), rtol)
        except CannotFinish:
            return None
        return backup

    def _run(
        self, cost: Floats, guess: Guess | None, progress: Progress, rtol: float | None
    ) -> tuple[Guess, CertifiedBackup]:
        guess = guess or Guess(last_true(self.mdp.choices))
        bellman = BellmanOperator(self.mdp, Costs(cost), rtol or rtol_for(self.mdp.size))
        if self.method == "rvia":
            answer = rvia(bellman, progress, guess.values)
        else:
            answer = policy_iteration(bellman, self._solver, progress, guess.policy)

        backup = certified_backup(self.mdp, bellman.costs, answer)
        if not backup.is_within(10 * LOOSE_RTOL):
            raise CannotFinish(f"{self.method} ended with gain bounds {backup.span:.3g} apart")
        return answer, backup


def certified_backup(mdp: SparseMdp, costs: Costs, answer: Guess) -> CertifiedBackup:
    """The backup that checks a method's values."""
    problem = PlanningProblem(DirectSolver(mdp), costs, rtol_for(mdp.size))
    return CertifiedBackup.at(problem, answer.values)
