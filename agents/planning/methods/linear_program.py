"""The linear program over occupation measures.

x(s, a) is the share of time spent in state s taking action a. Minimise the cost of x, where x
sums to one, the flow into each state equals the flow out, and every budget holds.

HiGHS drops tiny coefficients and has absolute tolerances, so its answer is never taken for a
bound. It is where policy iteration starts, and that gives the certificate.
"""

import numpy as np
from scipy import sparse

from token_envs.arrays import Floats

from ...policies.limits import check_size
from ...support.errors import warn
from ..markov.bellman import Costs
from ..markov.mdp import Mdp
from . import highs

MAX_STATES = 100_000
# A state with a smaller share than this says nothing reliable about its action.
NOISE = 1e-9
ATTEMPTS = (("highs-ds", 1e-10), ("highs-ipm", 1e-10), ("highs-ds", 1e-7))


def linear_program(mdp: Mdp) -> tuple[Floats, Floats]:
    """Each action's chances, NaN in a state that is not visited; and the multipliers.

    The budgets are constraints only where the model has no buckets.
    """
    check_size(mdp.size, MAX_STATES, "the linear program")
    system, usable, heights = mdp.model.system, mdp.choices.ravel(), mdp.cost - mdp.cost.min()
    scale = max(min(heights.max() / 100, 1e4 * Costs(mdp.cost).unit), 1e-300)
    costs = np.repeat((heights / scale).clip(max=1e6).T, mdp.shape[1], axis=1).ravel()
    leaving = sparse.vstack([sparse.eye_array(mdp.size)] * mdp.actions)
    equalities = sparse.hstack([np.ones((costs.size, 1)), leaving - mdp.matrix]).tocsr()[usable].T
    program = {"c": costs[usable], "A_eq": equalities, "b_eq": np.eye(1, mdp.size + 1)[0]}
    if mdp.model.constrained:
        excess = system.excess.transpose(0, 2, 1).reshape(len(system.budgets), -1)
        program |= {"A_ub": excess[:, usable], "b_ub": np.zeros(len(excess))}

    for method, tolerance in ATTEMPTS:
        options = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
        optimum = highs.linprog(**program, method=method, options=options)
        if optimum is not None:
            x, marginals = optimum
            shares: Floats = np.zeros(costs.size)
            shares[usable] = np.clip(x, 0, None)
            shares = shares.reshape(mdp.choices.shape)
            visits = np.where(shares.sum(axis=0) > NOISE, shares.sum(axis=0), np.nan)
            return shares / visits, np.clip(-marginals * scale, 0, None)
    warn(
        "HiGHS could not solve the linear program, so the answer is that of policy iteration alone"
    )
    return np.full(mdp.choices.shape, np.nan), np.zeros(len(system.budgets))
