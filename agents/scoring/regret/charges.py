"""What each step adds to the regret, and to the violation of each budget.

    regret           = Σ (c − g*)
    expected regret  = Σ A*(s, a)
    violation        = Σ (spent − allowed)

The first two differ by a martingale and by the change in h*. So they grow alike, but the second
never falls, has far less noise, and is 0 for the optimum however often it is reset. Without buckets
A* is the Lagrangian's, which gives no credit for overspending.
"""

from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.model import Model
from token_envs.problem import Problem

from ...planning.errors import SolverError
from ...planning.solver import optimal_values_and_gains
from ..evaluation import warn_of_unknown


@dataclass(frozen=True, eq=False)
class Charges:
    """Two tables by pair, which is the index of a state and an action. Nothing changes them.

    Attributes:
        regrets: The optimal advantage. See `OptimalValues.regrets`. None for a fleet, with a hidden
            field, or if the solver has failed.
        excess: By pair and budget. None if buckets keep the budgets, so that none can be violated.
        n_budgets: The length of a violation.
    """

    regrets: Floats | None
    excess: Floats | None
    n_budgets: int

    @classmethod
    def of(cls, problem: Problem) -> "Charges":
        """Solve for them. If that fails, a warning says why."""
        if not isinstance(problem, Model):
            return cls(None, None, 0)
        system = problem.system
        regrets = excess = None
        try:
            if not system.hidden:
                regrets = _frozen(optimal_values_and_gains(problem).regrets.flatten())
        except SolverError as error:
            warn_of_unknown("expected regret", error)
        if problem.constrained:
            excess = _frozen(system.excess.reshape(len(system.budgets), -1).T.copy())
        return cls(regrets, excess, len(system.budgets))

    def __deepcopy__(self, memo: object) -> "Charges":
        return self

    def expected_regret(self, pairs: Ints, visits: Ints) -> float | None:
        """That of so many visits to each of some pairs."""
        return None if self.regrets is None else float(visits @ self.regrets[pairs])

    def violation(self, pairs: Ints, visits: Ints) -> Floats:
        """The same, by budget."""
        if self.excess is None:
            return np.zeros(self.n_budgets)
        return np.asarray(visits @ self.excess[pairs])


def _frozen(table: Floats) -> Floats:
    table.flags.writeable = False
    return table
