"""The token rule's filter at work. `Forecast` has its formula.

Everything is in single precision. The C header has a function of the same name for each step here,
which does the same operations in the same order.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from token_envs.compiled import kernel

from .forecast import Forecast
from .program import Single, Singles

Record = Any  # of a structured array; a kernel reads its fields as C reads a struct's

ZERO = Single(0)
ONE = Single(1)
TINY = Single(1e-30)  # devices differ in what they do below this
SPREAD_SHARE = Single(0.05)
MOST_COUNTED = Single(2**20)

FILTER_STATE = np.dtype(
    [
        ("count", Single),  # of the readings so far
        ("fast", Single),
        ("fast_spread", Single),  # the readings' mean distance from the fast level
        ("bias", Single),  # the same with its sign
        ("slow", Single),
        ("slow_spread", Single),
        ("trail", Single),
        ("recent", Single),  # the readings' recent distance from the slow level
        ("lowest", Single),  # of the readings so far
        ("highest", Single),
    ]
)


class Signals(NamedTuple):
    """For each slot: the reading, its forecast, the value to send, and the thresholds' scale."""

    readings: Singles
    forecasts: Singles
    values: Singles
    scales: Singles


def filtered(
    readings: Singles, forecast: Forecast | None, share: float, state: Record = None
) -> Signals:
    """Run the filter from `state`, an array of one `FILTER_STATE`, or else from its start.

    The values lie `share` of the way from the readings to the forecasts, and are kept plausible.
    """
    if forecast is None:
        return Signals(readings, readings, readings, np.ones_like(readings))
    if state is None:
        state = np.zeros(1, FILTER_STATE)
    settings = _in_single_precision(forecast)
    forecasts, values, scales = _run_filter(state, settings, Single(share), readings)
    return Signals(readings, forecasts, values, scales)


@lru_cache(maxsize=16)  # a sender asks again in every slot
def _in_single_precision(forecast: Forecast) -> Forecast:
    return Forecast._make(map(Single, forecast))


@kernel
def add_share(level: Single, distance: Single, share: Single) -> Single:
    """level + share × distance, with a tiny result flushed to zero."""
    moved = level + share * distance
    if abs(moved) < TINY:
        return ZERO
    return moved


@kernel
def _clamp(value: Single, low: Single, high: Single) -> Single:
    return min(max(value, low), high)


@kernel
def _follow_fast(f: Record, settings: Record, reading: Single, least_share: Single) -> None:
    """Clip an outlier, but catch up quickly when the readings stay on one side."""
    distance = reading - f.fast
    one_sided = ZERO
    if (reading > f.fast) == (f.bias > 0):
        one_sided = min(abs(f.bias) / max(f.fast_spread, TINY), ONE)
    squared = one_sided * one_sided
    share = max(settings.fast, settings.snap * (squared * squared))

    f.bias = add_share(f.bias, distance - f.bias, SPREAD_SHARE)
    spread_share = max(SPREAD_SHARE, least_share)
    f.fast_spread = add_share(f.fast_spread, abs(distance) - f.fast_spread, spread_share)
    limit = settings.clip * f.fast_spread
    f.fast = add_share(f.fast, _clamp(distance, -limit, limit), max(share, least_share))


@kernel
def _follow_slow(f: Record, settings: Record, reading: Single, least_share: Single) -> None:
    """Distances are clipped at their mean, so this level is near the median."""
    distance = reading - f.slow
    spread_share = max(SPREAD_SHARE, least_share)
    f.slow_spread = add_share(f.slow_spread, abs(distance) - f.slow_spread, spread_share)
    clipped = _clamp(distance, -f.slow_spread, f.slow_spread)
    f.slow = add_share(f.slow, clipped, max(settings.slow, least_share))


@kernel
def _forecast(f: Record, settings: Record, reading: Single) -> Single:
    """Take in one reading."""
    if f.count == 0:
        f.fast = f.slow = f.trail = f.lowest = f.highest = reading
        f.recent = settings.usual
    f.count = min(f.count + ONE, MOST_COUNTED)
    least_share = ONE / f.count  # so a young level is the mean of the readings so far

    _follow_fast(f, settings, reading, least_share)
    _follow_slow(f, settings, reading, least_share)
    f.trail = add_share(f.trail, f.fast - f.trail, settings.trail)
    f.recent = add_share(f.recent, abs(reading - f.slow) - f.recent, settings.pace)

    forecast = add_share(f.fast, f.fast - f.trail, settings.lead)
    forecast = add_share(forecast, f.slow - f.fast, settings.pull)
    return _clamp(forecast, min(settings.low, reading), max(settings.high, reading))


@kernel
def _plausible(f: Record, settings: Record, reading: Single, value: Single) -> Single:
    """A reading at a floor or a ceiling as it is; else `value`, within the range so far."""
    f.lowest = min(f.lowest, reading)
    f.highest = max(f.highest, reading)
    low = max(f.lowest, settings.low)
    high = min(f.highest, settings.high)
    if reading <= low or reading >= high:
        return reading
    return _clamp(value, low, high)


@kernel
def _run_filter(
    state: Record, settings: Record, share: Single, readings: Singles
) -> tuple[Singles, Singles, Singles]:
    f = state[0]
    forecasts = np.empty_like(readings)
    values = readings.copy()
    scales = np.empty_like(readings)
    for slot, reading in enumerate(readings):
        forecast = _forecast(f, settings, reading)
        forecasts[slot] = forecast
        scales[slot] = add_share(settings.usual, f.recent - settings.usual, settings.adapt)
        if share:
            value = add_share(reading, forecast - reading, share)
            values[slot] = _plausible(f, settings, reading, value)
    return forecasts, values, scales
