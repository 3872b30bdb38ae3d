"""Mix policies so that every budget holds.

A mixture gives each policy a weight, and has that average of their occupancy measures. The cheapest
feasible one solves a small linear program, whose dual values are multipliers for the budgets.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats

from .lagrangian import Candidate, Lagrangian
from .simplex import cheapest_mixture

# A mixture is optimal within this relative tolerance, a few times that of the gain bounds.
MIXTURE_AIM = 4e-9


@dataclass(frozen=True, eq=False)
class Mixture:
    """The cheapest feasible mixture of some candidates, and the multipliers that prove it so."""

    candidates: tuple[Candidate, ...]
    weights: Floats
    multipliers: Floats

    @property
    def is_feasible(self) -> bool:
        """Whether the candidates could meet the budgets at all."""
        return bool(self.weights.sum() > 1 - 1e-12)

    @property
    def cost(self) -> float:
        """Without the costs' offset."""
        return float(self.weights @ [candidate.cost for candidate in self.candidates])

    @property
    def occupancy(self) -> Floats:
        """By state and action."""
        occupancies = [candidate.occupancy for candidate in self.candidates]
        return np.tensordot(self.weights, occupancies, 1)


def mix(candidates: Sequence[Candidate], rebates: Floats | float = 0.0) -> Mixture:
    """The cheapest feasible mixture. `rebates` favour some candidates."""
    costs = np.array([candidate.cost for candidate in candidates]) - rebates
    excess = np.array([candidate.excess for candidate in candidates]).T
    weights, multipliers = cheapest_mixture(costs, excess)
    used = np.flatnonzero(weights).tolist()
    return Mixture(tuple(candidates[i] for i in used), weights[used], multipliers)


def is_optimal(dual: Lagrangian, mixture: Mixture) -> bool:
    """Whether a mixture is feasible, and its cost has met the dual bound."""
    tolerance = dual.costs.tolerance(mixture.cost, MIXTURE_AIM)
    return mixture.is_feasible and mixture.cost - dual.best_bound <= tolerance
