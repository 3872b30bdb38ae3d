"""Mix policies so that every budget holds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats

from .lagrangian import Candidate, Lagrangian
from .simplex import cheapest_mixture


@dataclass(frozen=True, eq=False)
class Mixture:
    """The cheapest feasible mixture of some candidates, and the prices that prove it so."""

    candidates: tuple[Candidate, ...]
    weights: Floats
    multipliers: Floats

    @property
    def cost(self) -> float:
        return float(self.weights @ [candidate.cost for candidate in self.candidates])

    @property
    def shares(self) -> Floats:
        return np.tensordot(self.weights, [candidate.shares for candidate in self.candidates], 1)


def mix(candidates: Sequence[Candidate], rebates: Floats | float = 0.0) -> Mixture:
    """`rebates` favour some candidates."""
    costs = np.array([candidate.cost for candidate in candidates]) - rebates
    weights, multipliers = cheapest_mixture(costs, np.array([c.excess for c in candidates]).T)
    used = np.flatnonzero(weights).tolist()
    return Mixture(tuple(candidates[i] for i in used), weights[used], multipliers)


def closed(dual: Lagrangian, mixture: Mixture) -> bool:
    """Whether the mixture's cost has met the dual bound."""
    return bool(mixture.cost - dual.plan.lower_bound <= dual.costs.tolerance(mixture.cost, 4e-9))


def column_generation(dual: Lagrangian) -> Mixture:
    """Add the best policy at the mixture's own prices, until the bound is met or none is new."""
    known = 0
    while known < len(dual.candidates):
        mixture, known = mix(dual.candidates), len(dual.candidates)
        if not closed(dual, mixture):
            dual.best_at(mixture.multipliers)
    return mixture
