"""How right a chain's shares of time must be, when they are found by iteration."""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats

from ..markov.parts import Parts

MOST_DISAGREEMENT = 1e-9


class Need(NamedTuple):
    """The accuracy that a caller needs.

    Attributes:
        accuracy: Relative, in the linear system.
        stakes: By state, what a share is worth. The errors, weighted by these, must be well within
            what is promised of a cost, plus `tolerance`.
    """

    accuracy: float
    stakes: Floats
    tolerance: float = 0.0

    def allowed_error(self, shares: Floats) -> float:
        """In the sum of the shares times the stakes."""
        total = float((shares * self.stakes).sum())
        return self.tolerance + max(min(2e-8 * total, 2e-7), 1e-9 * total)

    def is_met(self, errors: Floats, shares: Floats, n_classes: int) -> bool:
        """Whether the differences between two solutions are small enough."""
        if not errors.sum() <= n_classes * min(10 * self.accuracy, MOST_DISAGREEMENT):
            return False
        return bool((errors * self.stakes).sum() <= self.allowed_error(shares) / 10)


PRECISE = Need(accuracy=1e-11, stakes=np.ones(1))


def two_starts(classes: Parts) -> tuple[Floats, Floats]:
    """Two distributions in each class: one spread out at random, and one in a single state.

    An iteration that has missed a slow way between two sets of states still shows where it began,
    so its ends from these two differ.
    """
    spread_out = np.random.default_rng(0).uniform(0.5, 1.5, classes.sizes.sum())
    in_one_state = np.zeros(spread_out.size)
    in_one_state[classes.starts] = 1
    return classes.normalised(spread_out), in_one_state
