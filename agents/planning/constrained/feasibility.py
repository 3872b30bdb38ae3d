"""Find policies that mix to meet the budgets, or prove that there are none.

An imaginary policy underspends every budget. Cutting planes drive its weight in the mixture to
zero, or find prices at which every real policy overspends.
"""

import numpy as np

from ...support.limits import SolverError
from ..outcome import summarise
from .lagrangian import Lagrangian
from .simplex import cheapest_mixture


class Infeasible(ValueError):
    """No policy can meet the budgets."""


def meet_budgets(dual: Lagrangian) -> None:
    """Add candidates until a mixture of them is feasible."""
    if any((candidate.excess <= 0).all() for candidate in dual.candidates):
        return
    system, known, scales = dual.system, 0, abs(dual.excess).max(axis=(1, 2))
    while known < len(dual.candidates):
        known = len(dual.candidates)
        excess = np.column_stack([-scales, *(candidate.excess for candidate in dual.candidates)])
        weights, prices = cheapest_mixture(np.eye(1, known + 1)[0], excess)
        if weights[0] == 0:
            return
        plan = dual.plan_for(np.tensordot(prices, dual.excess, 1))
        rates = summarise(system, dual.adopt(plan.policy).shares).rates
        culprits = np.flatnonzero(prices)
        names = " and ".join(f"{system.budgets[k]} (rate {system.rates[k]:g})" for k in culprits)
        if plan.lower_bound > 0 and culprits.size > 1:
            raise Infeasible(f"no policy can meet the budgets {names} together; raise a rate")
        if plan.lower_bound > 0:
            raise Infeasible(
                f"no policy can meet the budget {names}: the one that comes nearest spends "
                f"{rates[culprits[0]]:.6g} per slot; raise its rate"
            )
    raise SolverError(f"the budgets {names} are within rounding of what no policy can meet")
