"""The long-run distribution of each field under a policy."""

from dataclasses import dataclass

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats, Ints

ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Distribution:
    """The share of time that a field spends at each of its values.

    Attributes:
        values: The field's values, from the lowest.
        probabilities: The share at each.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import solve
        >>> ages = solve(gym.make("token_envs:TokenAoII-v0")).distribution()
        >>> round(ages.mean, 3), round(ages.tail(20), 3), ages.quantile(0.5)
        (5.968, 0.037, 4)
    """

    values: Ints
    probabilities: Floats

    @property
    def mean(self) -> float:
        """The field's long-run average."""
        return float(self.values @ self.probabilities)

    def tail(self, value: float) -> float:
        """The share of time in which the field is strictly above `value`.

        Args:
            value: Any number.

        Returns:
            That probability.

        Raises:
            ValueError: If `value` is not a finite number.
        """
        is_above = self.values > checks.finite("value", value)
        return min(float(self.probabilities[is_above].sum()), 1.0)

    def quantile(self, share: float) -> int:
        """The least value that the field stays at or below for at least this share of the time.

        Args:
            share: From 0 to 1.

        Returns:
            A value that the field really takes.

        Raises:
            ValueError: If `share` is out of range.
        """
        rest = 1 - checks.probability("share", share)
        # Summed from the top, so that a small tail keeps its digits.
        tails = np.append(self.probabilities[:0:-1].cumsum()[::-1], 0)
        is_enough = (self.probabilities > 0) & (tails <= rest * (1 + ROUNDING))
        return int(self.values[is_enough.argmax()])
