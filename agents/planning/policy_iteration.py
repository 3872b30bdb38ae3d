"""Policy iteration for the average cost.

Each step is a Newton step on Th − h = g: it corrects h by the greedy policy's linear system.
That system is singular when a policy has several recurrent classes, so it is given a tiny
leak. The leak acts on the correction alone and does not move the fixed point.
"""

import numpy as np

from token_envs.arrays import Bools, Floats

from .direct import Direct
from .plan import Plan, not_converged, tolerance_for

MAX_STEPS = 300
LEAK = 1e-9
ACC=[1e-4,2e-3]
TRACE=[]


def policy_iteration(
    algebra: Direct,
    start: Bools | None = None,
    cost: Floats | None = None,
    rough: bool = False,
    max_steps: int = MAX_STEPS,
) -> Plan:
    """Improve `start`, by default the greedy baseline, until it is certified optimal.

    `cost` replaces the system's own. A `rough` run stops once the policy has nearly settled.
    """
    mdp = algebra.mdp
    cost = mdp.cost if cost is None else cost
    policy = mdp.allowed if start is None else start & mdp.allowed
    values, masked, changed = np.zeros(mdp.shape), ~mdp.allowed, 1.0
    for step in range(max_steps + 1):
        outlook = algebra.expectations(values)
        outlook -= values
        outlook += cost.T[..., None]
        idle, update = outlook
        update[masked] = np.inf
        advantages, best = idle - update, np.minimum(idle, update)
        low, high, tolerance = float(best.min()), float(best.max()), tolerance_for(cost, values)
        if high - low <= tolerance:
            return Plan(advantages, low, tolerance / 4)
        if step:
            # The incumbent stays unless it is clearly beaten, or near-ties would flip for ever.
            flips = (np.abs(advantages) > tolerance / 4) & ((advantages > 0) != policy)
            policy, changed = policy ^ flips, np.count_nonzero(flips) / flips.size
            TRACE.append((mdp.size,int(flips.sum()),high-low))
            if rough and (changed < ACC[1] or step > 20):
                return Plan(advantages, low, tolerance / 4)
        residual = np.where(policy, update, idle)
        residual -= residual.mean()
        accuracy = ACC[0] if changed else max(1e-8, 0.02 * tolerance / (high - low))
        values += algebra.correction(policy, residual, LEAK, accuracy)
        values -= values.mean()
    raise not_converged("policy iteration", max_steps, low, high)
