"""Find policies that mix to meet the budgets, or prove that there are none.

Usually never sending will do. Otherwise this is phase one of column generation. An imaginary policy
underspends every budget, and new columns drive its weight in the mixture to zero. If they cannot,
there are multipliers at which every real policy overspends.
"""

import numpy as np

from token_envs.arrays import Ints

from ..chains.averages import summarise
from ..errors import CannotFinish
from .lagrangian import Lagrangian
from .simplex import cheapest_mixture


class Infeasible(ValueError):
    """No policy can meet the budgets."""


def find_feasible_policies(dual: Lagrangian) -> None:
    """Add candidates until a mixture of them meets the budgets."""
    never = dual.adopt(dual.mdp.fallbacks)
    if (never.excess <= 0).all():
        return
    imaginary_excess = -abs(dual.excess).max(axis=(1, 2))
    while True:
        n_columns = len(dual.candidates)
        excess = np.column_stack([imaginary_excess, *(each.excess for each in dual.candidates)])
        costs = np.append(1.0, np.zeros(n_columns))
        weights, multipliers = cheapest_mixture(costs, excess)
        if weights[0] == 0:
            return

        plan = dual.plan_for(np.tensordot(multipliers, dual.excess, 1))
        if plan.lower_bound > 0:
            raise Infeasible(_reason(dual, np.flatnonzero(multipliers)))
        dual.adopt(plan.policy)
        if len(dual.candidates) == n_columns:
            raise CannotFinish("the budgets are within rounding of what no policy can meet")


def _reason(dual: Lagrangian, culprits: Ints) -> str:
    system = dual.system
    names = {k: f"{system.budgets[k]} (rate {system.rates[k]:g})" for k in culprits}
    for k, name in names.items():
        thriftiest = dual.plan_for(dual.excess[k])
        if thriftiest.lower_bound > 0:
            least = summarise(system, dual.adopt(thriftiest.policy).occupancy).rates[k]
            return (
                f"no policy can meet the budget {name}: the one that comes nearest spends "
                f"{least:.6g} per slot; raise its rate"
            )
    return f"no policy can meet the budgets {' and '.join(names.values())} together; raise a rate"
