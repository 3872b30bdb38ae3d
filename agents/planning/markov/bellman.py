"""The Bellman backup for the average cost, and the bounds that it gives on the optimal gain.

The optimal gain g* and the relative values h* solve the optimality equation

    g* + h*(s) = min over a of Q(s, a),    Q(s, a) = c(s, a) + Σ P(s' | s, a) h*(s').

For any h, write Th for that right side. Then (Odoni, 1969)

    min (Th − h)  ≤  g*  ≤  max (Th − h),

and a policy that is greedy for h costs no more than the upper bound. The methods stop when the two
bounds meet. `certificate.py` then repeats the backup with allowance for rounding.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions, Floats

from .actions import greedy
from .costs import AIM, Costs
from .sparse_mdp import SparseMdp


class Backup(NamedTuple):
    """One Bellman backup of the relative values h."""

    values: Floats  # h
    action_values: Floats  # Q, by action. It is infinite where an action is masked
    change: Floats  # Th − h
    lower: float
    upper: float

    @property
    def span(self) -> float:
        """The distance between the gain bounds."""
        return self.upper - self.lower

    def greedy_policy(self, margin: float) -> Actions:
        """The action of least Q in each state. Of those within `margin`, the first."""
        return greedy(self.action_values, margin)


class BellmanOperator:
    """The operator T of an MDP and its costs, with the `aim` of `Costs.tolerance`."""

    def __init__(self, mdp: SparseMdp, costs: Costs, aim: float = AIM) -> None:
        self.aim = aim
        self.mdp = mdp
        self.costs = costs
        self._masked_costs = np.where(mdp.choices, costs.table, np.inf)

    def backup(self, values: Floats) -> Backup:
        """Apply T to `values`."""
        action_values = self.mdp.expected(values)
        action_values += self._masked_costs
        change = action_values.min(axis=0) - values
        return Backup(values, action_values, change, float(change.min()), float(change.max()))

    def tolerance(self, backup: Backup) -> float:
        """The span at which the gain bounds have met."""
        return self.costs.tolerance(backup.lower, self.aim)

    def rounding(self, backup: Backup) -> float:
        """How far rounding may have moved an entry of Th − h."""
        largest_term = float(abs(backup.values).max()) + max(abs(backup.lower), abs(backup.upper))
        return 2 * (self.mdp.longest_row + 2) * float(np.finfo(float).eps) * largest_term
