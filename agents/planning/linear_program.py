"""The linear program over occupation measures.

x(s, a) is the share of time spent in state s taking action a. Minimise the cost of x, where x
sums to one, the flow into each state equals the flow out, and every budget holds.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from token_envs.arrays import Floats

from ..support.limits import SolverError, check_size
from .algebra.mdp import Mdp

MAX_STATES = 100_000
# A state with a smaller share than this says nothing reliable about its action.
NOISE = 1e-9


def highs(cost: Floats, **constraints: Any) -> Any:
    """Solve by HiGHS at its tightest tolerances, or at looser ones if those defeat it."""
    for tolerance, method in ((1e-10, "highs-ds"), (1e-10, "highs-ipm"), (1e-8, "highs-ds")):
        options = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
        result = linprog(cost, **constraints, method=method, options=options)
        if result.success:
            return result
    raise SolverError(f"the linear program failed: {result.message}")


def linear_program(mdp: Mdp) -> tuple[float, Floats, Floats]:
    """The optimal cost, each state's update probability (NaN if unvisited), the multipliers.

    The budgets are constraints only where the model has no buckets.
    """
    check_size(mdp.size, MAX_STATES, "the linear program")
    costs, system = mdp.stage_costs(mdp.cost).ravel(), mdp.model.system
    usable = np.isfinite(costs)
    leaving = sparse.vstack([sparse.eye_array(mdp.size)] * 2)
    equalities = sparse.hstack([np.ones((costs.size, 1)), leaving - mdp.matrix]).tocsr()[usable].T
    budgets = {}
    if mdp.model.constrained:
        excess = system.excess.transpose(0, 2, 1).reshape(len(system.budgets), -1)
        budgets = {"A_ub": excess[:, usable], "b_ub": np.zeros(len(excess))}
    result = highs(costs[usable], A_eq=equalities, b_eq=np.eye(1, mdp.size + 1)[0], **budgets)

    shares = np.zeros(costs.size)
    shares[usable] = result.x.clip(0)
    idling, updating = shares.reshape(2, *mdp.shape)
    visits = np.where(idling + updating > NOISE, idling + updating, np.nan)
    return float(result.fun), updating / visits, (-result.ineqlin.marginals).clip(0)
