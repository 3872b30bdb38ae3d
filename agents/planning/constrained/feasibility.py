"""Find policies that mix to meet the budgets, or prove that there are none.

An imaginary policy underspends every budget. Cutting planes drive its weight in the mixture to
zero, or find prices at which every real policy overspends.
"""

import numpy as np

from token_envs.arrays import Ints

from ..errors import SolverError
from ..outcome import summarise
from .lagrangian import Lagrangian
from .simplex import cheapest_mixture


class Infeasible(ValueError):
    """No policy can meet the budgets."""


def meet_budgets(dual: Lagrangian) -> None:
    """Add candidates until a mixture of them is feasible."""
    if any((candidate.excess <= 0).all() for candidate in dual.candidates):
        return
    known, scales = 0, abs(dual.excess).max(axis=(1, 2))
    while known < len(dual.candidates):
        known = len(dual.candidates)
        excess = np.column_stack([-scales, *(candidate.excess for candidate in dual.candidates)])
        weights, prices = cheapest_mixture(np.eye(1, known + 1)[0], excess)
        if weights[0] == 0:
            return
        plan = dual.plan_for(np.tensordot(prices, dual.excess, 1))
        dual.adopt(plan.policy)
        if plan.lower_bound > 0:
            raise Infeasible(_reason(dual, np.flatnonzero(prices)))
    raise SolverError("the budgets are within rounding of what no policy can meet")


def _reason(dual: Lagrangian, culprits: Ints) -> str:
    system = dual.system
    names = {k: f"{system.budgets[k]} (rate {system.rates[k]:g})" for k in culprits}
    for k, name in names.items():
        if (plan := dual.plan_for(dual.excess[k])).lower_bound > 0:
            least = summarise(system, dual.adopt(plan.policy).shares).rates[k]
            return (
                f"no policy can meet the budget {name}: the one that comes nearest spends "
                f"{least:.6g} per slot; raise its rate"
            )
    return f"no policy can meet the budgets {' and '.join(names.values())} together; raise a rate"
