"""Values held as the sum of two doubles, a leading part and a trailing one, for twice the digits.

Relative values can be a billion times the gain, and yet their differences must be right.
"""

import numpy as np

from token_envs.arrays import Floats

from .matrices import Indices, Matrix


def widened(values: Floats) -> Floats:
    """Ordinary values, with a first axis for the two parts."""
    wide = np.zeros((2, *values.shape))
    wide[0] = values
    return wide


def added(values: Floats, change: Floats) -> Floats:
    """`values + change`. What rounding drops goes to the trailing part (Knuth's two-sum)."""
    leading, trailing = values
    change = change + trailing
    result = np.empty_like(values)
    total, dropped = result
    np.add(leading, change, out=total)

    # dropped = (leading − (total − taken)) + (change − taken), in place.
    taken = np.subtract(total, leading, out=dropped)
    change -= taken
    dropped -= total
    dropped += leading
    dropped += change
    return result


def differences(matrix: Matrix, origins: Indices, values: Floats) -> Floats:
    """For each entry, P(s' | s) (h(s') − h(s)), where s is its origin and s' its column."""
    leading, trailing = values
    steps = leading.take(matrix.indices) - leading.take(origins)
    if trailing.any():
        steps += trailing.take(matrix.indices) - trailing.take(origins)
    steps *= matrix.data
    return np.asarray(steps)
