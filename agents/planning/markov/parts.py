"""States that fall into parts which never meet, such as end components or closed classes."""

from collections.abc import Sequence

import numpy as np

from token_envs.arrays import Floats, Ints


class Parts:
    """A partition of the states into consecutive blocks. Most problems have one part."""

    def __init__(self, sizes: Sequence[int] | Ints) -> None:
        self.sizes = np.asarray(sizes, np.int64)
        self.count = self.sizes.size
        self.starts = self.sizes.cumsum() - self.sizes

    def min(self, by_state: Floats) -> Floats:
        """The least entry of each part."""
        return self._reduce(np.minimum, by_state)

    def max(self, by_state: Floats) -> Floats:
        """The greatest entry of each part."""
        return self._reduce(np.maximum, by_state)

    def sum(self, by_state: Floats) -> Floats:
        """The total of each part."""
        return self._reduce(np.add, by_state)

    def spread(self, by_part: Floats, shape: tuple[int, ...] = (-1,)) -> Floats:
        """Each state's entry for its part, in a form that broadcasts to `shape`."""
        if self.count == 1:
            return by_part
        return np.repeat(by_part, self.sizes).reshape(shape)

    def normalised(self, weights: Floats) -> Floats:
        """The weights, scaled to sum to 1 in each part."""
        return weights / self.spread(self.sum(weights))

    def _reduce(self, operation: np.ufunc, by_state: Floats) -> Floats:
        if self.count == 1:
            return np.array([operation.reduce(by_state, axis=None)])
        return operation.reduceat(by_state.ravel(), self.starts)
