"""What sampling gives."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from token_envs.arrays import Floats

from ..planning.fleets.averages import FleetOutcome
from ..planning.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Estimate(Outcome):
    """Sampled averages.

    Attributes:
        interval: The confidence interval of the cost.
    """

    interval: tuple[float, float]


@dataclass(frozen=True, eq=False)
class FleetEstimate(FleetOutcome):
    """A fleet's sampled averages, beside the relaxed bound.

    Attributes:
        interval: The confidence interval of the cost.
        lower_bound: No schedule costs less.
        gap_to_bound: cost / lower_bound − 1. Even the optimal schedule has one, so this overstates
            the exact gap.
    """

    interval: tuple[float, float]
    lower_bound: float
    gap_to_bound: float


class Default(int):
    """An argument that the caller left out."""


def t_interval(samples: Floats, confidence: float = 0.95) -> tuple[float, float]:
    """The Student t confidence interval for the mean of independent samples."""
    error = samples.std(ddof=1) / np.sqrt(samples.size)
    half = stdtrit(samples.size - 1, (1 + confidence) / 2) * error
    return float(samples.mean() - half), float(samples.mean() + half)
