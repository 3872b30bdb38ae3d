"""Tune the token rule by coordinate descent.

A short log holds few updates, so a replay alone would overfit. The filter is first fitted as a
forecast, for which every slot is a sample. Replays then set the thresholds, and change another
setting only for a clear gain.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats

from .forecast import Forecast
from .rule import STEPS, SendingRule
from .trials import Trial


class Knobs(NamedTuple):
    """A token rule in terms that suit any unit and any rate. The search starts at the defaults.

    `Forecast` and `SendingRule` describe most. `trail` and `slow` are per update here.

    Attributes:
        height: Of the thresholds, in units of the readings' distance from their usual level.
        fall: The power by which they fall as the bucket fills.
        scarce: The power by which they rise as it empties.
    """

    fast: float = 0.5
    clip: float = 20
    snap: float = 1
    lead: float = 0
    trail: float = 4
    pull: float = 0
    slow: float = 0.3
    now: float = 0.35
    scarce: float = 0.25
    fall: float = 0.35
    adapt: float = 0.5
    retry: float = 1
    patience: float = 0
    forecast_share: float = 0
    height: float = 2


CHOICES: dict[str, tuple[float, ...]] = {
    "fast": (0.5, 1, 0.7, 0.3, 0.2, 0.1, 0.05, 0.02),
    "clip": (20, 2.5),
    "snap": (1, 0),
    "lead": (0, 0.5, 1, 2, 4),
    "trail": (4, 1, 16),
    "pull": (0, 0.15, 0.3, 0.5),
    "slow": (0.3, 1),
    "now": (0.35, 0, 0.7),
    "scarce": (0.25, 0, 0.5),
    "fall": (0.35, 0.2, 0.7),
    "adapt": (0.5, 0, 0.9),
    "retry": (1, 0),
    "patience": (0, 0.5, 1),
}
FILTER_GROUPS = (("fast", "clip", "snap"), ("lead", "trail"), ("pull", "slow"))  # tried together
HEIGHTS = 2.0 ** np.arange(-2, 3.6, 0.5)
FILTER_ROUNDS = 3
FORECAST_SHARES = (0.5, 0.25, 1)
FORECAST_SETTINGS = ("lead", "pull", "now")  # tried again for a rule that sends forecasts
# One change of regime in a short log can favour an extreme height. So a height that is 2^k times
# the default has its error raised by the share HEIGHT_PRIOR × k².
HEIGHT_PRIOR = 0.04
# The share by which a change must cut the error, to be kept.
FORECAST_GAIN = 0.01
REPLAY_GAIN = 0.003
LAGS = 8  # at which a forecast is judged
MEMORY = 10  # updates, over which the thresholds' scale adapts


class TokenSearch:
    """The token rule for one budget.

    Args:
        trial: The readings to tune on.
        base: A rule with the budget, the channel and the longest silence.
        limits: The readings' floor and ceiling.
    """

    def __init__(self, trial: Trial, base: SendingRule, limits: tuple[float, float]) -> None:
        self._trial = trial
        self._base = replace(base, kind="token", thresholds=(0.0,) * STEPS)
        self._rate = base.bucket.rate
        self._limits = limits
        self._usual_distances = {slow: self._usual_distance(slow) for slow in CHOICES["slow"]}
        self._replay_errors: dict[Knobs, float] = {}
        self._forecast_errors: dict[Forecast, float] = {}

    def best_rule(self, send_forecast: bool) -> SendingRule:
        """The rule that sends readings; or the one that sends forecasts, searched from there."""
        best = self._for_readings
        if send_forecast:
            best = self._least_error(best, "forecast_share", FORECAST_SHARES)
            best = self._improved(best, FORECAST_SETTINGS)
            best = self._with_best_height(best, _heights_near(best.height))
            best = self._least_error(best, "forecast_share", FORECAST_SHARES)
        return self._rule(best)

    @cached_property
    def _for_readings(self) -> Knobs:
        best = self._fitted_filter()
        names = list(CHOICES)
        if self._base.ack:
            best = best._replace(retry=0)
            names.remove("retry")
        best = self._with_best_height(best, HEIGHTS)
        best = self._improved(best, names)
        best = self._with_best_height(best, _heights_near(best.height))
        return self._improved(best, names)

    def _with_best_height(self, settings: Knobs, heights: Floats) -> Knobs:
        """The errors are smoothed first, since those of neighbouring heights differ by chance."""
        errors = [self._replay_error(settings._replace(height=height)) for height in heights]
        smoothed = np.convolve(np.pad(errors, 1, "edge"), [1, 2, 1], "valid")
        doublings = np.log2(heights / Knobs().height)
        penalised = smoothed * (1 + HEIGHT_PRIOR * doublings**2)
        return settings._replace(height=float(heights[penalised.argmin()]))

    def _improved(self, best: Knobs, names: Sequence[str]) -> Knobs:
        """Try each of these settings in turn."""
        for name in names:
            rival = self._least_error(best, name, CHOICES[name])
            if self._replay_error(rival) < (1 - REPLAY_GAIN) * self._replay_error(best):
                best = rival
        return best

    def _least_error(self, settings: Knobs, name: str, values: tuple[float, ...]) -> Knobs:
        rivals = (settings._replace(**{name: value}) for value in values)
        return min(rivals, key=self._replay_error)

    def _fitted_filter(self) -> Knobs:
        best = Knobs()
        for names in FILTER_GROUPS * FILTER_ROUNDS:
            for values in itertools.product(*(CHOICES[name] for name in names)):
                rival = best._replace(**dict(zip(names, values, strict=True)))
                if self._forecast_error(rival) < (1 - FORECAST_GAIN) * self._forecast_error(best):
                    best = rival
        return best

    def _rule(self, settings: Knobs) -> SendingRule:
        return replace(
            self._base,
            thresholds=self._thresholds(settings),
            forecast=self._forecast(settings),
            forecast_share=settings.forecast_share,
            now=settings.now,
            retry=settings.retry,
            patience=settings.patience,
        )

    def _thresholds(self, settings: Knobs) -> tuple[float, ...]:
        """height × room^fall × (half the capacity / credit)^scarce, at the middle of each step.

        `room` goes from 1 at one token to 0 in a full bucket.
        """
        base = self._base
        unit = base.bucket.unit
        capacity = base.bucket.capacity
        credits = np.arange(unit, max(base.full, unit + 1), base.stride) + (base.stride - 1) / 2
        room = (1 - (credits - unit) / max(capacity - unit, 1)).clip(0)
        shape = room**settings.fall * (capacity / 2 / credits) ** settings.scarce
        thresholds = np.pad(settings.height * shape, (0, STEPS - shape.size))
        return tuple(float(f"{threshold:.4g}") for threshold in thresholds)

    def _forecast(self, settings: Knobs) -> Forecast:
        low, high = self._limits
        return Forecast(
            fast=settings.fast,
            clip=settings.clip,
            trail=min(settings.trail * self._rate, 0.5),
            lead=settings.lead,
            slow=settings.slow * self._rate,
            pull=settings.pull,
            low=low,
            high=high,
            usual=self._usual_distances[settings.slow],
            pace=self._rate / MEMORY,
            adapt=settings.adapt,
            snap=settings.snap,
        )

    def _usual_distance(self, slow: float) -> float:
        """The readings' mean distance from their slow level."""
        readings = self._trial.readings
        slow_level = self._trial.forecasts(Forecast(slow=slow * self._rate, pull=1))
        return float(abs(readings - slow_level).mean()) or float(np.ptp(readings))

    def _replay_error(self, settings: Knobs) -> float:
        if settings not in self._replay_errors:
            self._replay_errors[settings] = self._trial.error(self._rule(settings), scattered=True)
        return self._replay_errors[settings]

    def _forecast_error(self, settings: Knobs) -> float:
        """The error if each slot's forecast were held for the time between two updates."""
        forecast = self._forecast(settings)
        if forecast in self._forecast_errors:
            return self._forecast_errors[forecast]

        readings = self._trial.readings
        longest_lag = min(max(math.ceil(1 / self._rate) - 1, 1), readings.size // 2)
        forecasts = self._trial.forecasts(forecast)[:-longest_lag]
        errors = []
        for lag in np.unique(np.linspace(0, longest_lag, LAGS).astype(int)):
            later_readings = readings[lag : lag + forecasts.size]
            errors.append(self._trial.measure(abs(later_readings - forecasts)))
        self._forecast_errors[forecast] = float(np.mean(errors))
        return self._forecast_errors[forecast]


def _heights_near(height: float) -> Floats:
    """Those within a factor of two."""
    return HEIGHTS[abs(np.log2(HEIGHTS / height)) < 1.1]
