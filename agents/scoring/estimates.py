"""A sampled cost, with its confidence interval."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from token_envs.arrays import Floats

from ..planning.chains.averages import Outcome


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Outcome):
    """Sampled averages.

    Attributes:
        interval: The confidence interval of the cost.
        read_as: One sentence: how the agent was called, and what was done with its answer.
    """

    interval: tuple[float, float]
    read_as: str = field(default="", repr=False)


def t_interval(samples: Floats, confidence: float = 0.95) -> tuple[float, float]:
    """The Student t confidence interval for the mean of independent samples."""
    standard_error = samples.std(ddof=1) / np.sqrt(samples.size)
    quantile = stdtrit(samples.size - 1, (1 + confidence) / 2)
    half_width = quantile * standard_error
    mean = samples.mean()
    return float(mean - half_width), float(mean + half_width)
