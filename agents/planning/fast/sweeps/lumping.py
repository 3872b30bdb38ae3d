"""A preconditioner for the slow random walk of the buckets.

Within a few slots the system's state forgets where it began, but a large bucket takes thousands.
Lumping the system's states together, each weighted by its visits, leaves a small chain on the
levels alone with nearly the same slow behaviour. Elimination solves that chain.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats

from ...markov.compiling import kernel
from ...markov.elimination.factors import MAX_WORK, Factors, unchecked_lu
from ...markov.elimination.gth import GthFactors, Ordering
from ...markov.elimination.minimum_degree import MinimumDegree
from ...markov.matrices import csr, without_loops
from ...markov.mdp import Mdp

LEAST_EXIT = 1e-9
# What one elimination may cost: a fixed amount, and so much for each state of the whole model.
ALLOWANCE = 1e9
ALLOWANCE_PER_STATE = 5000
FEW_LEVELS = 5000  # the ordering of so many is small enough to keep


class LevelChain:
    """The pattern of the lumped chain, which is the same for every policy."""

    def __init__(self, mdp: Mdp) -> None:
        self.mdp = mdp
        n_levels = mdp.shape[1]
        self._members = [np.flatnonzero(mdp.patterns == k) for k in range(len(mdp.moves))]

        targets = mdp.moves.reshape(-1, n_levels).T
        bounds = np.arange(n_levels + 1) * targets.shape[1]
        self._pattern = csr(np.ones(targets.size, np.bool_), targets.ravel(), bounds, n_levels)
        allowance = ALLOWANCE + ALLOWANCE_PER_STATE * mdp.size
        order = _ordering_of if n_levels <= FEW_LEVELS else _ordering_of.__wrapped__
        self._ordering = order(self._pattern.indices.tobytes(), n_levels, allowance)

    def factorise(
        self, probabilities: Floats, visits: Floats, exit_rate: float
    ) -> tuple[Factors, Floats]:
        """The factors of I − P with each row scaled by its level's visits, and those visits."""
        mdp = self.mdp
        n_levels = mdp.shape[1]
        taken = np.empty((len(self._members), mdp.n_actions, n_levels))
        for pattern, states in enumerate(self._members):
            taken[pattern] = np.einsum("sl,asl->al", visits[states], probabilities[:, states])
        time = taken.sum(axis=(0, 1))
        flows = (taken[:, :, None] * mdp.refills[:, None, :, None]).reshape(-1, n_levels).T.ravel()
        exits = exit_rate * time + (time < 1e-200)

        # With steady refill or memory, a policy uses few of the pattern's moves, mostly one way.
        # SuperLU gains from that, and the ordering shows when it will be quick.
        is_steady = mdp.n_nodes > 1 or any(bucket.unit > 1 for bucket in mdp.model.buckets)
        if self._ordering is not None and not (is_steady and self._ordering.cost <= MAX_WORK):
            return self._ordering.factorise(flows, exits), time
        matrix = without_loops(csr(flows, self._pattern.indices, self._pattern.indptr, n_levels))
        if self._ordering is None:  # the levels' grid has too many dimensions, so each stands alone
            return _Diagonal(matrix.sum(axis=1) + exits), time
        matrix.sum_duplicates()
        return unchecked_lu(matrix, exits), time


@lru_cache(maxsize=8)
def _ordering_of(targets: bytes, n_levels: int, allowance: float) -> Ordering | None:
    """It follows from the buckets' sizes alone, so models with other rates or costs share it."""
    indices = np.frombuffer(targets, np.int32).copy()
    bounds = np.arange(n_levels + 1) * (indices.size // n_levels)
    pattern = csr(np.ones(indices.size, np.bool_), indices, bounds, n_levels)
    return MinimumDegree(pattern).within(allowance)


class _Diagonal(NamedTuple):
    entries: Floats

    def solve(self, right_side: Floats, trans: str = "N") -> Floats:
        return right_side / self.entries


class Lumped:
    """An approximate inverse of the system that the sweeps solve on the anchors.

    Args:
        visits: The time spent in each state when `mass` starts from the anchors.
        inside: By anchor and level, 1 where it takes part and 0 elsewhere.
    """

    def __init__(
        self,
        levels: LevelChain,
        probabilities: Floats,
        visits: Floats,
        mass: Floats,
        inside: Floats,
        exit_rate: float,
    ) -> None:
        self.exit_rate = max(exit_rate, LEAST_EXIT)
        self._mass = mass
        self._even = inside / inside.sum()
        self._weights = self._even.sum(axis=0)
        self._factors, self._time = levels.factorise(probabilities, visits, self.exit_rate)
        # A gain g would show as the constant g / exit_rate, and swamp the rest. These find it.
        occupancy = self._factors.solve(self._weights, trans="T")
        self._shares = occupancy / (occupancy @ self._time or 1.0)
        self.arrays = mass, self._shares, self._time, self._weights
        self.gth_arrays = self._factors.arrays() if isinstance(self._factors, GthFactors) else None

    def values(self, residual: Floats) -> Floats:
        """The preconditioner for values."""
        lumped = np.empty(self._time.size)
        gain = restrict(self.arrays, residual, lumped)
        values = np.empty(residual.size)
        prolong(self.arrays, residual, self._factors.solve(lumped), gain, values)
        return values

    def masses(self, residual: Floats) -> Floats:
        """Its transpose, for distributions."""
        total = residual.sum()
        fine = residual.reshape(self._mass.shape) - total * self._even
        lumped = fine.sum(axis=0) + self.exit_rate * total * self._weights
        coarse = self._factors.solve(lumped, trans="T")
        # The small exit magnifies rounding errors in this direction.
        coarse += (total - self._time @ coarse) * self._shares
        return np.ravel(fine + self._mass * coarse)

    def settling_time(self) -> float:
        """About how many slots the levels take to forget where they began, up to 1 / exit_rate."""
        ramp = np.linspace(0, 1, self._time.size)
        ramp -= self._shares @ (self._time * ramp)
        is_visited = self._shares * self._time > 1e-12
        return float(abs(self._factors.solve(self._time * ramp))[is_visited].max(initial=0))


@kernel
def restrict(arrays: tuple[Floats, ...], residual: Floats, lumped: Floats) -> float:
    """Write the residual by level, less the gain that it shows. Return that gain."""
    mass, shares, time, _ = arrays
    lumped[:] = 0
    for anchor in range(len(mass)):
        fine = residual[anchor * lumped.size :]
        for level in range(lumped.size):
            lumped[level] += mass[anchor, level] * fine[level]
    gain = float(np.dot(shares, lumped))
    for level in range(lumped.size):
        lumped[level] -= gain * time[level]
    return gain


@kernel
def prolong(
    arrays: tuple[Floats, ...], residual: Floats, coarse: Floats, gain: float, values: Floats
) -> None:
    """Write the residual plus its level's `coarse` value, shifted so that the mean is the gain."""
    mass, _, _, weights = arrays
    shift = gain - np.dot(weights, coarse) - residual.sum() / residual.size
    for anchor in range(len(mass)):
        first = anchor * coarse.size
        for level in range(coarse.size):
            at = np.uint64(first + level)
            values[at] = residual[at] + (coarse[level] + shift)
