"""Estimate a gap from sampled runs, with the optimal advantages as a control variate.

A slot's *shaped* cost is  c + Ph* − h* = g* + A*.  Under any agent it has the long-run mean of the
cost, since the changes in h* cancel. Near the optimum it has far less noise, but for a poor agent
it may have more. So the estimate is  cost − β (cost − shaped),  with β fitted over the runs.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from token_envs.arrays import Floats
from token_envs.model import Model

from ...planning.solver import optimal_values_and_gains
from ..estimates import t_interval

# With fewer runs than this, luck would choose the narrower interval. So β is 1 if the agent is
# near the optimum and that is clearly the narrower, and otherwise 0.
FEWEST_TO_FIT = 6
NEAR = 0.1
CLEARLY = 4
IMPLAUSIBLE = 1e-6


class Estimated(NamedTuple):
    """A mean, and its confidence interval."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: Floats, confidence: float) -> "Estimated":
        return cls(float(samples.mean()), *t_interval(samples, confidence))

    @property
    def width(self) -> float:
        return self.high - self.low


@dataclass(frozen=True, eq=False)
class Shaping:
    """One model's shaped costs.

    Attributes:
        costs: By pair.
        optimum: g*.
        span: That of h*.
        rounding: How far off the solver may have left them.
    """

    costs: Floats
    optimum: float
    span: float
    rounding: float

    @classmethod
    def of(cls, model: Model) -> "Shaping":
        """Solve for them. Without buckets, the Lagrangian's price of the excess is taken off."""
        optimal = optimal_values_and_gains(model)
        system = model.system
        prices = np.tensordot(optimal.multipliers, system.excess, 1)
        costs = optimal.gain + optimal.regrets.reshape(-1, *prices.shape) - prices
        span = float(np.nanmax(optimal.values) - np.nanmin(optimal.values))
        return cls(costs.ravel(), optimal.gain, span, optimal.gain_error)

    def estimate(self, costs: Floats, shaped: Floats, slots: int, confidence: float) -> Estimated:
        """The long-run cost, from each run's two means. It is never wider than the plain one."""
        plain = Estimated.of(costs, confidence)
        if not self._averages_to_zero(costs - shaped, slots):
            return plain
        if costs.size >= FEWEST_TO_FIT:
            mean, low, high = _regression(costs, costs - shaped, confidence)
            widest = plain.width
        elif shaped.mean() - self.optimum <= NEAR * abs(self.optimum) + self.rounding:
            mean, low, high = Estimated.of(shaped, confidence)
            widest = plain.width / CLEARLY
        else:
            return plain

        # A mistake so rare that no run has made it leaves no spread. This is the rule of three.
        greatest_loss = float(self.costs.max()) - self.optimum
        unseen = -math.log((1 - confidence) / 2) * greatest_loss / (costs.size * slots)
        controlled = Estimated(mean, low - self.rounding, high + unseen + self.rounding)
        return controlled if controlled.width < widest else plain

    def _averages_to_zero(self, control: Floats, slots: int) -> bool:
        """It does not if a wrapper moves the state. The two ends of a run excuse the span."""
        low, high = t_interval(control, 1 - IMPLAUSIBLE)
        excused = self.span / slots + self.rounding
        return low <= excused and high >= -excused


def _regression(samples: Floats, control: Floats, confidence: float) -> Estimated:
    """The least-squares line through the samples, where the control is at its true mean of 0."""
    n = samples.size
    x = control - control.mean()
    y = samples - samples.mean()
    if not x.any():
        return Estimated.of(samples, confidence)
    slope = (x @ y) / (x @ x)
    residuals = y - slope * x
    variance = (residuals @ residuals) / (n - 2) * (1 / n + control.mean() ** 2 / (x @ x))
    mean = float(samples.mean() - slope * control.mean())
    half_width = float(stdtrit(n - 2, (1 + confidence) / 2)) * math.sqrt(variance)
    return Estimated(mean, mean - half_width, mean + half_width)
