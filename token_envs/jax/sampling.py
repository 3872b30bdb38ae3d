"""Sample from sparse rows to 64 bits, with 32-bit integers alone.

A float32 draw cannot tell 1e-12 from 1e-7. So a draw is a whole number below 2⁶⁴, held as a high
and a low word, and a probability p is the threshold p × 2⁶⁴. That is finer than a float64 draw.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from ..rows import Rows

WORD = np.uint64(32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Distributions:
    """Rows of probabilities, prepared for inverse transform sampling.

    Attributes:
        bounds: Row r has the entries from `bounds[r]` up to `bounds[r + 1]`.
        outcomes: By entry.
        thresholds: By entry, the probability of its row up to and with it. The last one is unused.
        depth: The steps of a binary search through the longest row.
    """

    bounds: Array
    outcomes: Array
    thresholds: Array
    depth: int = field(metadata={"static": True})

    @classmethod
    def of(cls, rows: Rows) -> "Distributions":
        lengths = np.diff(rows.bounds)
        owners = np.repeat(np.arange(lengths.size), lengths)
        # The likeliest outcome goes last and takes what is left, so rounding spares the rare ones.
        order = np.lexsort((rows.probabilities, owners))
        probabilities = rows.probabilities[order]
        probabilities[rows.bounds[1:][lengths > 0] - 1] = 0
        totals = as_threshold(probabilities).cumsum()  # modulo 2⁶⁴
        totals_before_row = np.append(np.uint64(0), totals)[rows.bounds[owners]]

        # With room for two outcomes in each row, a sure channel has the shape of a lossy one.
        padding = 0, max(2 * lengths.size - order.size, 0)
        return cls(
            bounds=jnp.asarray(rows.bounds, jnp.int32),
            outcomes=jnp.asarray(np.pad(rows.successors[order], padding), jnp.int32),
            thresholds=as_words(np.pad(totals - totals_before_row, padding)),
            depth=max(int(lengths.max() - 1).bit_length(), 1),
        )

    def sample(self, row: Array | int, draw: Array) -> Array:
        """The first outcome of the row whose threshold is above the draw."""
        first = self.bounds[row]
        last = self.bounds[row + 1] - 1
        for _ in range(self.depth):
            middle = first + (last - first) // 2
            is_later = (middle < last) & ~is_below(draw, self.thresholds[middle])
            first = jnp.where(is_later, middle + 1, first)
            last = jnp.where(is_later, last, middle)
        return self.outcomes[first]


def as_threshold(probabilities: ArrayLike) -> NDArray[np.uint64]:
    """p × 2⁶⁴, for p below 1."""
    return np.asarray(np.rint(np.ldexp(np.asarray(probabilities, np.float64), 64)), np.uint64)


def as_words(numbers: NDArray[np.uint64]) -> Array:
    """The high and the low word of each number, along a new last axis."""
    words = np.stack([numbers >> WORD, numbers], axis=-1)
    return jnp.asarray(words.astype(np.uint32))


def draws(key: Array, count: int) -> Array:
    """Numbers that are uniform below 2⁶⁴, each as two words.

    A new key is 64 random bits from one hash, where `jax.random.bits` would take two hashes.
    """
    return jax.random.key_data(jax.random.split(key, count))[:, :2]


def is_below(draw: Array, threshold: Array) -> Array:
    high_is_below = draw[..., 0] < threshold[..., 0]
    high_is_equal = draw[..., 0] == threshold[..., 0]
    return high_is_below | (high_is_equal & (draw[..., 1] < threshold[..., 1]))
