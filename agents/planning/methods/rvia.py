"""Relative value iteration (RVIA), damped so that it converges on periodic chains.

Each step is h ← h + τ(Th − h). It runs in ever longer rounds. Each starts from zero, on the costs
that the values so far have levelled, so that large values cost no digits.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from token_envs.arrays import Floats
from token_envs.compiled import kernel

from ..markov.bellman import Backup, PlanningProblem, Start, Step
from ..markov.direct import DirectSolver, added

DAMPING = 0.6
MAX_STEPS = 2_000_000
WORK_PER_ROUND = 200_000_000  # the kernel returns this often, so that Ctrl-C is heard


def rvia(problem: PlanningProblem, start: Start | None, limit: int | None = None) -> Iterator[Step]:
    """It has no use for a policy to `start` from."""
    assert isinstance(problem.algebra, DirectSolver)
    matrix, left, length = problem.algebra.matrix, MAX_STEPS if limit is None else limit, 50
    rows = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data
    point = Backup.at(problem, None)
    while left:
        costs = point.worth - point.slack - point.by_state(point.lows)
        costs[abs(costs) <= point.slack] = 0
        change, length = (
            np.zeros(matrix.shape[1]),
            min(2 * length, WORK_PER_ROUND // matrix.nnz + 1, left),
        )
        taken = _iterate(
            *rows, costs.reshape(len(costs), -1), change, point.tolerances.min() / 2, length
        )
        point, left = (
            Backup(problem, added(point.values, change.reshape(costs.shape[1:]))),
            left - taken,
        )
        yield Step(point, taken, matrix.shape[1])


@kernel
def _iterate(
    bounds: Any,
    successors: Any,
    probabilities: Floats,
    costs: Floats,
    values: Floats,
    tolerance: float,
    steps: int,
) -> int:
    size, changes = values.size, np.empty(values.size)
    for step in range(steps):
        low, high = np.inf, -np.inf
        for state in range(size):
            best = np.inf
            for action in range(len(costs)):
                row, total = action * size + state, costs[action, state] - values[state]
                for entry in range(bounds[row], bounds[row + 1]):
                    total += probabilities[entry] * values[successors[entry]]
                best = min(best, total)
            changes[state], low, high = best, min(low, best), max(high, best)
        for state in range(size):
            values[state] += DAMPING * (changes[state] - low)
        if high - low <= tolerance:
            return step + 1
    return steps
