"""Relative value iteration (RVIA), damped so that it converges on periodic chains.

Each step is h ← h + τ(Th − h). The least and the greatest entry of Th − h bracket the optimal
cost, and iteration stops when they meet.
"""

from typing import Any

import numpy as np

from token_envs.arrays import Floats
from token_envs.compiled import kernel

from .algebra.mdp import Mdp
from .plan import Plan, not_converged, tolerance_for

DAMPING = 0.6
MAX_STEPS = 2_000_000
WORK_PER_CALL = 50_000_000  # the kernel returns this often, so that Ctrl-C is heard


def rvia(mdp: Mdp, cost: Floats | None = None, max_steps: int = MAX_STEPS) -> Plan:
    """Solve `mdp`, with `cost` in place of the system's own if it is given."""
    cost = mdp.cost if cost is None else cost
    matrix, costs = mdp.matrix, mdp.stage_costs(cost)
    rows = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data
    values, outlook = np.zeros(mdp.size), np.empty((2, mdp.size))
    chunk = int(np.clip(WORK_PER_CALL // matrix.nnz, 1, 10_000))
    for done in range(0, max_steps, chunk):
        tolerance, steps = tolerance_for(cost, values), min(chunk, max_steps - done)
        low, high = _iterate(*rows, costs, values, outlook, tolerance, steps)
        if high - low <= tolerance:
            return Plan((outlook[0] - outlook[1]).reshape(mdp.shape), low, tolerance / 4)
    raise not_converged("RVIA", max_steps, low, high)


@kernel
def _iterate(
    bounds: Any,
    successors: Any,
    probabilities: Floats,
    costs: Floats,
    values: Floats,
    outlook: Floats,
    tolerance: float,
    steps: int,
) -> tuple[float, float]:
    size, low, high = values.size, -np.inf, np.inf
    for _ in range(steps):
        low, high = np.inf, -np.inf
        for state in range(size):
            for action in range(2):
                row, total = action * size + state, costs[action, state] - values[state]
                for entry in range(bounds[row], bounds[row + 1]):
                    total += probabilities[entry] * values[successors[entry]]
                outlook[action, state] = total
            change = min(outlook[0, state], outlook[1, state])
            low, high = min(low, change), max(high, change)
        if high - low <= tolerance:
            break
        anchor = min(outlook[0, 0], outlook[1, 0])
        for state in range(size):
            values[state] += DAMPING * (min(outlook[0, state], outlook[1, state]) - anchor)
    return low, high
