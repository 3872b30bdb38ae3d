"""A preconditioner for the slow random walk of the buckets.

Within a few slots the system's state forgets where it began, but a large bucket takes
thousands. Lumping the system's states together, each weighted by its visits, leaves a small
chain on the levels alone with nearly the same slow behaviour. LU solves that chain.
"""

from typing import Any

import numpy as np
from scipy import sparse

from token_envs.arrays import Floats, Ints
from token_envs.compiled import kernel

from .chains import dominant_lu
from .mdp import Mdp

MIN_LEAK = 1e-9
# Levels times the levels in a cross-section of their grid, which bounds the size of the LU.
MAX_FILL = 4e8


class Lumped:
    """An approximate inverse of the system that `Sweeps` solves on the anchors.

    Args:
        visits: The time spent in each state when `mass` starts from the anchors.
        inside: 1 at the anchors that take part, and 0 elsewhere.
    """

    def __init__(
        self, mdp: Mdp, policy: Floats, visits: Floats, mass: Floats, inside: Floats, leak: float
    ) -> None:
        self.mass, self.even, self.leak = mass, inside / inside.sum(), max(leak, MIN_LEAK)
        self.weights, levels = self.even.sum(axis=0), mdp.shape[1]
        longest = max((bucket.capacity + 1 for bucket in mdp.model.buckets), default=1)
        coupled = levels * levels / longest <= MAX_FILL
        rows = _outflows(mdp.patterns, mdp.moves, mdp.chances, policy, visits, self.leak, coupled)
        self.transpose = dominant_lu(sparse.csc_array(rows, (levels, levels)))  # rows as columns

    def values(self, residual: Floats) -> Floats:
        coarse = self.transpose.solve(_restrict(self.mass, residual), trans="T")
        return _prolong(residual, coarse, self.weights, self.leak)

    def masses(self, residual: Floats) -> Floats:
        """The transpose of `values`."""
        total = residual.sum()
        fine = residual.reshape(self.mass.shape) - total * self.even
        coarse = self.transpose.solve(fine.sum(axis=0) + self.leak * total * self.weights)
        return np.ravel(fine + self.mass * coarse)


@kernel
def _outflows(
    patterns: Ints,
    moves: Any,
    chances: Floats,
    policy: Floats,
    visits: Floats,
    leak: float,
    coupled: bool,
) -> tuple[Floats, Any, Any]:
    """I − P of the lumped chain, each row scaled by its visits, in compressed sparse row form."""
    kinds, _, outcomes, levels = moves.shape
    flows = np.zeros((kinds, 2, levels))
    for state, pattern in enumerate(patterns):
        for level in range(levels):
            flows[pattern, 0, level] += visits[state, level] * (1 - policy[state, level])
            flows[pattern, 1, level] += visits[state, level] * policy[state, level]
    data, targets = np.empty(moves.size + levels), np.empty(moves.size + levels, np.int32)
    starts, count = np.zeros(levels + 1, np.int32), 0
    for level in range(levels):
        time = leaving = 0.0
        for pattern, action, outcome in np.ndindex(kinds, 2, outcomes):
            flow = flows[pattern, action, level] * chances[pattern, outcome]
            target = moves[pattern, action, outcome, level]
            time += flow
            if flow > 0 and target != level:
                leaving += flow
                data[count], targets[count] = -flow, target
                count += coupled
        data[count], targets[count] = leaving + leak * time + (time == 0), level
        starts[level + 1] = count = count + 1
    return data[:count], targets[:count], starts


@kernel
def _restrict(mass: Floats, residual: Floats) -> Floats:
    coarse = np.zeros(mass.shape[1])
    for anchor, fine in enumerate(residual.reshape(mass.shape)):
        for level in range(coarse.size):
            coarse[level] += mass[anchor, level] * fine[level]
    return coarse


@kernel
def _prolong(residual: Floats, coarse: Floats, weights: Floats, leak: float) -> Floats:
    """Under a leak, a gain g shows as the constant g / leak. It is put back as the mean."""
    constant = 0.0
    for level in range(coarse.size):
        constant += weights[level] * coarse[level]
    guess, shift = residual.copy(), leak * constant - residual.mean()
    for fine in guess.reshape(-1, coarse.size):
        for level in range(coarse.size):
            fine[level] += coarse[level] - constant + shift
    return guess
