"""I − P, preconditioned by one Gauss-Seidel sweep forwards and one back.

Write I − P = D − L − U, with the outflows D on the diagonal. The preconditioner is

    M = (D − L) D⁻¹ (D − U).

It follows a drift along the states' numbers in one step, and is not slowed by states that mostly
stay where they are.
"""

import numpy as np

from token_envs.arrays import Floats

from ...markov.compiling import kernel
from ...markov.graphs import Parts
from ...markov.matrices import Indices, Matrix, unsigned

# M must be regular even where it is exactly the singular I − P, so its diagonal is raised a little.
SHIFT = 1e-6
ABSORBING_DIAGONAL = 1e-4


class PreconditionedSystem:
    """The matrix A = I − P or its transpose, as the map y → A M⁻¹ y.

    With `parts`, A may be singular. The system is then A x + g = b, where g is constant in each
    part and x sums to 0 there.

    Args:
        flows: P, without loops.
        exits: Each state's flow out of the chain.
    """

    def __init__(
        self, flows: Matrix, exits: Floats, *, transposed: bool = False, parts: Parts | None = None
    ) -> None:
        outflows = flows @ np.ones(exits.size)
        self._diagonal = outflows + exits
        raised = np.where(outflows > 0, self._diagonal, np.maximum(exits, ABSORBING_DIAGONAL))
        self._inverse_diagonal = 1 / ((1 + SHIFT) * raised)
        self._flows = flows.T.tocsr() if transposed else flows
        self._flows.sort_indices()

        bounds = unsigned(self._flows.indptr)
        targets = unsigned(self._flows.indices)
        middles = np.empty(exits.size, np.uint32)
        _find_middles(bounds, targets, middles)
        self._rows = bounds, middles, targets, self._flows.data

        self._parts = parts
        if parts is not None:
            self._swept_ones = self._sweep(np.ones(exits.size))
            self._totals = parts.sum(self._swept_ones)
            self._gain_column = 1 - self.times(self._swept_ones)

    def apply(self, y: Floats) -> Floats:
        """The left side at x = `solution(y)`."""
        swept = self._sweep(y)
        image = self.times(swept)
        if self._parts is not None:
            image += self._gains(swept, self._parts) * self._gain_column
        return image

    def solution(self, y: Floats) -> Floats:
        """x = M⁻¹ (y − g)."""
        swept = self._sweep(y)
        if self._parts is not None:
            swept -= self._gains(swept, self._parts) * self._swept_ones
        return swept

    def _gains(self, swept: Floats, parts: Parts) -> Floats:
        return parts.spread(parts.sum(swept) / self._totals)

    def times(self, x: Floats) -> Floats:
        """A x."""
        image: Floats = self._diagonal * x
        image -= self._flows @ x
        return image

    def _sweep(self, y: Floats) -> Floats:
        swept = np.empty(y.size)
        _sweep_both_ways(*self._rows, self._inverse_diagonal, y, swept)
        return swept


@kernel
def _find_middles(bounds: Indices, targets: Indices, middles: Indices) -> None:
    """In each sorted row, the first entry to the right of the diagonal."""
    for state in range(middles.size):
        middles[state] = bounds[state]
        for entry in range(bounds[state], bounds[state + 1]):
            middles[state] += targets[entry] < state


@kernel
def _sweep_both_ways(
    bounds: Indices,
    middles: Indices,
    targets: Indices,
    flows: Floats,
    inverse_diagonal: Floats,
    y: Floats,
    x: Floats,
) -> None:
    """x = M⁻¹ y."""
    for state in range(x.size):
        total = y[state]
        for entry in range(bounds[state], middles[state]):
            total += flows[entry] * x[targets[entry]]
        x[state] = total * inverse_diagonal[state]
    for state in range(x.size - 1, -1, -1):
        total = 0.0
        for entry in range(middles[state], bounds[state + 1]):
            total += flows[entry] * x[targets[entry]]
        x[state] += total * inverse_diagonal[state]
