"""The general algebra: explicit sparse matrices and elimination. It needs no structure."""

from typing import Any, Protocol

import numpy as np

from token_envs.arrays import Actions, Bools, Floats, Ints

from .elimination import factorise, origins_of


class LinearSolver(Protocol):
    """What the planners need of an MDP.

    Attributes:
        choices: Which actions each state allows: shape (actions, system states, levels).
        starts: Where each part begins, if the states form parts that never meet; else just 0.
        roughness: The accuracy that is worth asking of a first correction.
    """

    choices: Bools
    starts: Ints
    roughness: float

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        """After each action, the expected change in value and its expected size.

        The values are the sum of two arrays, so as to carry twice the digits. Differences are
        taken first, which keeps a small change exact beside large values.
        """

    def newton_step(
        self, policy: Actions, residual: Floats, leak: float, accuracy: float
    ) -> Floats | None:
        """Solve (I − (1 − leak) P) x + g = residual for x, with any constant g in each part.

        `accuracy` is relative, and None means that it was not reached.
        """


class DirectSolver:
    """An `LinearSolver` for a matrix that holds one block of rows for each action."""

    roughness = 0.0

    def __init__(self, matrix: Any, choices: Bools, starts: Ints | None = None) -> None:
        self.matrix, self.choices, self.size = matrix, choices, matrix.shape[1]
        self.starts = np.zeros(1, np.int64) if starts is None else starts
        self._rows = origins_of(matrix)
        self._factors: tuple[Any, Any] = None, None

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        steps = differences(self.matrix, self._rows % self.size, values.reshape(2, -1))
        sums: Any = [np.bincount(self._rows, x, self.choices.size) for x in (steps, abs(steps))]
        return sums[0].reshape(self.choices.shape), sums[1].reshape(self.choices.shape)

    def newton_step(
        self, policy: Actions, residual: Floats, leak: float, accuracy: float
    ) -> Floats:
        if self._factors[0] != (key := (policy.tobytes(), leak)):
            chain = self.matrix[np.arange(self.size) + self.size * policy.ravel().astype(np.int64)]
            self._factors = key, factorise((1 - leak) * chain, np.full(self.size, leak), 1e-4)
        solve, right = self._factors[1].solve, residual.ravel()
        # A solve is swamped by the constant g / leak until g is known and taken out.
        for _ in range(1 + (leak < 1e-12)):
            gains = leak * np.minimum.reduceat(solve(right), self.starts)
            right = right - np.repeat(gains, np.diff(self.starts, append=self.size))
        return np.reshape(solve(right), residual.shape)


def differences(matrix: Any, origins: Ints, values: Floats) -> Floats:
    """For each entry, its probability times the change in value along it."""
    coarse, fine = (part[matrix.indices] - part[origins] for part in values)
    return np.asarray(matrix.data * (coarse + fine))


def added(values: Floats, change: Floats) -> Floats:
    """`values + change`, with what rounding drops kept in the second array (Knuth's two-sum)."""
    result, change = np.empty_like(values), change + values[1]
    total, rest = result
    np.add(values[0], change, out=total)
    np.subtract(total, values[0], out=rest)
    change -= rest
    rest -= total
    rest += values[0]
    rest += change
    return result
