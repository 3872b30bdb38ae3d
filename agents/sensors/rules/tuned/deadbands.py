"""Tune a deadband with a heartbeat, also known as send-on-delta.

Zigbee, LwM2M and ESPHome run one with no bucket, and none of them takes a lost update back. So the
deadband is made wide enough to keep the rate on average without a bucket.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.compiled import kernel

from .rule import Reporting, SendingRule, period_of
from .trials import Trial

# The waits that are tried, in periods of the budget; and the widths, over the least that fits.
SHORTEST_WAITS = (0, 0.25, 0.5, 1)
LONGEST_WAITS = (10, 3, 1.5)  # a tie goes to the first, which sends least
WIDTHS = (1, 1.4)
NARROWEST = 1e-4  # of the readings' range
WIDTH_STEP = 1.03  # to which the least width is found
MOST_DECIMALS = 6
WHOLE = 1e-4  # a number this near to a whole one counts as whole

# From readings, a threshold and the two waits, to the slots in which a platform sends.
Schedule = Callable[[Floats, float, int, int], Bools]


class Deadband(NamedTuple):
    """A tuned deadband: with a bucket, for Zigbee and LwM2M, and for ESPHome."""

    rule: SendingRule
    reporting: Reporting
    esphome: Reporting


def tune_deadband(trial: Trial, base: SendingRule, even_rate: float | None) -> Deadband:
    """Try each pair of waits at the least width that keeps the rate, and at a wider one.

    Under a hard limit there is an `even_rate`. The platforms then wait one whole period of it
    between updates, since nothing else stops a burst.
    """
    widths = _Widths(trial.readings, base.bucket.rate, _resolution(trial.readings))
    rules = {}
    for shortest_periods, longest_periods in itertools.product(SHORTEST_WAITS, LONGEST_WAITS):
        shortest = max(round(shortest_periods * base.period), 1)
        longest = min(math.ceil(longest_periods * base.period), base.longest)
        least = widths.least(reported, widths.narrowest, shortest, longest)
        for factor in WIDTHS:
            band = widths.reporting(least * factor, shortest, longest)
            rules[band] = replace(
                base,
                kind="deadband",
                thresholds=(band.threshold,),
                shortest=shortest,
                longest=longest,
            )
    best = min(rules, key=lambda band: trial.error(rules[band], scattered=True))

    reporting = best
    if even_rate is not None:
        widths = replace(widths, rate=even_rate)
        period = period_of(even_rate)
        reporting = widths.reporting(widths.narrowest, period, max(best.longest, period))
    # ESPHome's heartbeat counts only the readings that its first throttle has let through.
    shortest = reporting.shortest
    longest = reporting.longest // shortest * shortest
    change = widths.least(esphome_filtered, reporting.change, shortest, longest)
    return Deadband(rules[best], reporting, widths.reporting(change, shortest, longest))


@dataclass(frozen=True, eq=False)
class _Widths:
    """The widths that suit some readings and a rate."""

    readings: Floats
    rate: float
    resolution: float

    @property
    def narrowest(self) -> float:
        return max(self.resolution, NARROWEST * float(np.ptp(self.readings)))

    def reporting(self, change: float, shortest: int, longest: int) -> Reporting:
        """The change is rounded up to three digits, or to the readings' own last one."""
        third_digit = 10.0 ** (math.floor(math.log10(change)) - 2)
        change = rounded_up(change, max(self.resolution, third_digit))
        threshold = float(f"{change - self.resolution / 2:.12g}")
        return Reporting(change, threshold, shortest, longest)

    def least(self, schedule: Schedule, start: float, shortest: int, longest: int) -> float:
        """Bisect for the least change, from `start` up, at which `schedule` keeps the rate."""
        low = start
        high = 2 * max(float(np.ptp(self.readings)), start)
        while high > WIDTH_STEP * low:
            middle = math.sqrt(low * high)
            threshold = self.reporting(middle, shortest, longest).threshold
            if schedule(self.readings, threshold, shortest, longest).mean() <= self.rate:
                high = middle
            else:
                low = middle
        return start if low == start else high


def rounded_up(change: float, grain: float) -> float:
    """To a whole number of `grain`, without the noise of binary fractions."""
    grains = max(math.ceil(change / grain - 1e-9), 1)
    return float(f"{grains * grain:.12g}")


def _resolution(readings: Floats) -> float:
    """The last decimal place that the readings use, or 0 if there seems to be none."""
    for decimals in range(MOST_DECIMALS + 1):
        scaled = readings * 10**decimals
        is_whole = abs(scaled - scaled.round()).max() < WHOLE
        varies = np.ptp(scaled) > 2 * WHOLE  # or tiny readings would all pass for 0
        if is_whole and varies:
            return 10.0**-decimals
    return 0.0


@kernel
def reported(readings: Floats, threshold: float, shortest: int, longest: int) -> Bools:
    """Zigbee and LwM2M: any report restarts both timers, and is the new reference."""
    sent = np.zeros(readings.size, np.bool_)
    last = 0
    for slot, reading in enumerate(readings):
        has_changed = abs(reading - readings[last]) >= threshold
        wait = shortest if has_changed else longest
        if slot - last >= wait:
            sent[slot] = True
            last = slot
    return sent


@kernel
def esphome_filtered(readings: Floats, threshold: float, shortest: int, longest: int) -> Bools:
    """ESPHome's `throttle`, then `or` of `throttle` and `delta`. Each minds only its own output."""
    sent = np.zeros(readings.size, np.bool_)
    last_beat = 0
    reference = np.float32(readings[0])
    for slot in range(shortest, readings.size, shortest):
        reading = np.float32(readings[slot])
        if slot - last_beat >= longest:
            sent[slot] = True
            last_beat = slot
        if abs(reading - reference) > np.float32(threshold):
            sent[slot] = True
            reference = reading
    return sent
