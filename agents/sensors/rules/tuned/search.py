"""Tune the token rule, one or two settings at a time.

A short log holds few updates, so a replay alone would overfit. The filter is first fitted as a
forecast, for which every slot is a sample. Replays then set the thresholds, and change another
setting only for a clear gain.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from token_envs.arrays import Floats

from .forecast import LARGEST, Forecast
from .rule import STEPS, SendingRule
from .trials import Trial

Settings = dict[str, float]

# The first value of each is where the search starts. `trail` and `slow` are per update.
FILTER: list[dict[str, tuple[float, ...]]] = [
    {"fast": (0.5, 1, 0.7, 0.3, 0.2, 0.1, 0.05, 0.02), "clip": (20, 2.5), "snap": (1, 0)},
    {"lead": (0, 0.5, 1, 2, 4), "trail": (4, 1, 16)},
    {"pull": (0, 0.15, 0.3, 0.5), "slow": (0.3, 1)},
]
TRIGGER: dict[str, tuple[float, ...]] = {
    "now": (0.35, 0, 0.7),
    "scarce": (0.25, 0, 0.5),
    "fall": (0.35, 0.2, 0.7),
    "adapt": (0.5, 0, 0.9),
    "retry": (1, 0),
}
HEIGHTS = 2.0 ** np.arange(-3, 4.1, 0.5)
MEMORY = 10  # updates, over which the thresholds' scale adapts
FORECAST_GAIN, REPLAY_GAIN, LAGS = 0.01, 0.003, 8


def token_rule(trial: Trial, base: SendingRule) -> SendingRule:
    """`base` has the budget, the channel and the longest silence."""
    choices = {name: values for group in (*FILTER, TRIGGER) for name, values in group.items()}
    choices["retry"] = (0,) if base.ack else choices["retry"]
    best: Settings = {name: values[0] for name, values in choices.items()} | {"height": 2.0}
    make = Maker(trial, replace(base, kind="token", thresholds=(0.0,) * STEPS))

    least = make.forecast_error(best)
    for group in FILTER * 3:
        for values in itertools.product(*group.values()):
            tried = best | dict(zip(group, values, strict=True))
            if (error := make.forecast_error(tried)) < least * (1 - FORECAST_GAIN):
                best, least = tried, error
    for _ in range(2):
        errors = [make.error(best | {"height": height}) for height in HEIGHTS]
        smooth = np.convolve(np.pad(errors, 1, "edge"), [1, 2, 1], "valid")
        best = best | {"height": float(HEIGHTS[smooth.argmin()])}
        for name, values in choices.items():
            tried = min((best | {name: value} for value in values), key=make.error)
            best = tried if make.error(tried) < make.error(best) * (1 - REPLAY_GAIN) else best
    return make.rule(best)


class Maker:
    """Turns settings, which suit any unit and rate, into rules. It tries each only once."""

    def __init__(self, trial: Trial, base: SendingRule) -> None:
        self.trial, self.base, self.rate = trial, base, base.bucket.rate
        self._known, readings = dict[Any, float](), trial.readings
        self._limits = _floor(readings), -_floor(-readings)
        self._usual = dict[float, float]()
        for slow in FILTER[2]["slow"]:
            level = trial.tracked(Forecast(slow=slow * self.rate, pull=1))[0]
            self._usual[slow] = float(abs(readings - level).mean()) or float(np.ptp(readings))

    def forecast(self, s: Settings) -> Forecast:
        trail, slow = min(s["trail"] * self.rate, 0.5), s["slow"] * self.rate
        scale = self._usual[s["slow"]], self.rate / MEMORY, s["adapt"], s["snap"]
        return Forecast(
            s["fast"], s["clip"], trail, s["lead"], slow, s["pull"], *self._limits, *scale
        )

    def rule(self, s: Settings) -> SendingRule:
        """A threshold is high while tokens are scarce, and falls to 0 as the bucket fills."""
        base, bucket = self.base, self.base.bucket
        credits = (
            np.arange(bucket.unit, max(base.full, bucket.unit + 1), base.stride)
            + (base.stride - 1) / 2
        )
        room = (1 - (credits - bucket.unit) / max(bucket.capacity - bucket.unit, 1)).clip(0)
        shape = room ** s["fall"] * (bucket.capacity / 2 / credits) ** s["scarce"]
        steps = np.pad(s["height"] * shape, (0, STEPS - shape.size))
        thresholds = tuple(float(f"{step:.4g}") for step in steps)
        return replace(
            base, thresholds=thresholds, forecast=self.forecast(s), now=s["now"], retry=s["retry"]
        )

    def error(self, s: Settings) -> float:
        if (rule := self.rule(s)) not in self._known:
            self._known[rule] = self.trial.error(rule, scattered=True)
        return self._known[rule]

    def forecast_error(self, s: Settings) -> float:
        """The error if each slot's value were held for the time between two updates."""
        if (forecast := self.forecast(s)) not in self._known:
            readings, values = self.trial.readings, self.trial.tracked(forecast)[0]
            reach = min(max(math.ceil(1 / self.rate) - 1, 1), readings.size // 2)
            lags = np.unique(np.linspace(0, reach, LAGS).astype(int))
            parts = (abs(readings[lag:][: readings.size - reach] - values[:-reach]) for lag in lags)
            self._known[forecast] = float(np.mean([self.trial.measure(part) for part in parts]))
        return self._known[forecast]


def _floor(readings: Floats) -> float:
    """Where the readings rest at their lowest; else 0, if they have never passed it."""
    lowest = float(readings.min())
    return lowest if (readings == lowest).mean() > 0.02 else 0.0 if lowest >= 0 else -LARGEST
