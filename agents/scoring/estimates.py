"""A sampled cost, with its confidence interval."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from token_envs.arrays import Floats

from ..planning.chains.averages import Outcome
from ..support.caveats import Caveat

SAMPLED = Caveat(
    "sampled",
    "the agent has memory or chance that no table describes, so its cost was sampled; read it with "
    "its interval",
    "Sampled, as the agent has no exact score. The rows give the interval of each cost.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Outcome):
    """Sampled averages.

    Attributes:
        interval: The confidence interval of the cost.
        read_as: One sentence: how the agent was called, and what was done with its answer.
        gap: (cost − optimum) / |optimum|, estimated with the optimal advantages. So it has less
            noise than `cost`, and need not follow from it. It is infinite for an agent that
            overspends, and NaN, with a caveat, if the optimum is unknown.
        gap_interval: Its confidence interval, never wider than `interval` would make it.
        optimum: The least possible cost. With a hidden field, a lower bound.
        gap_bounds: The sampled gap to each end of the optimum's range, the lesser first. Unless a
            field is hidden, both are `gap`. `gap_interval` covers both.
    """

    interval: tuple[float, float]
    read_as: str = field(default="", repr=False)
    gap: float = field(default=math.nan, kw_only=True)
    gap_interval: tuple[float, float] = field(default=(math.nan, math.nan), kw_only=True)
    optimum: float = field(default=math.nan, kw_only=True, repr=False)
    gap_bounds: tuple[float, float] = field(default=(math.nan, math.nan), kw_only=True, repr=False)


def t_interval(samples: Floats, confidence: float = 0.95) -> tuple[float, float]:
    """The Student t confidence interval for the mean of independent samples."""
    standard_error = samples.std(ddof=1) / np.sqrt(samples.size)
    quantile = stdtrit(samples.size - 1, (1 + confidence) / 2)
    half_width = quantile * standard_error
    mean = samples.mean()
    return float(mean - half_width), float(mean + half_width)
