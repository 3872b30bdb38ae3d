"""Tune a deadband with a heartbeat, and replay it as Zigbee, LwM2M and ESPHome would run it.

None of them has a bucket, or takes a lost update back. So the deadband is made wide enough to keep
the rate on average without one.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.compiled import kernel

from .rule import NEVER, Reporting, SendingRule
from .trials import Errors, Trial

# The shortest and the longest waits, in periods; and the widths, over the least that fits.
SHORTEST, LONGEST, WIDER = (0, 0.25, 0.5, 1), (1.5, 3, 10), (1, 1.4)
ZIGBEE_SECONDS = 0xFFFE

Schedule = Callable[[Floats, float, int, int], Bools]


@dataclass(frozen=True, eq=False)
class Platform:
    """The deadband on a device that takes no C.

    Attributes:
        settings: In the platform's own names. Times are in seconds, or in slots of unknown length.
        replay: Its results on the held-out part.
        can_overspend: Whether any readings could take it past the budget.
        overspent: Whether the held-out ones did, in some window.
    """

    settings: dict[str, float]
    replay: Errors
    can_overspend: bool
    overspent: bool


def deadband(trial: Trial, base: SendingRule) -> tuple[SendingRule, Reporting, Reporting]:
    """The best with a bucket; its settings; and those as widened for ESPHome."""
    readings, rate, step = trial.readings, base.bucket.rate, _resolution(trial.readings)
    period, found = base.period, {}

    def fitting(schedule: Schedule, least: float, *waits: int) -> float:
        low, high = least, 2 * max(float(np.ptp(readings)), least)
        while high > 1.03 * low:
            middle = math.sqrt(low * high)
            fits = (
                schedule(readings, _reporting(middle, step, *waits).threshold, *waits).mean()
                <= rate
            )
            low, high = (low, middle) if fits else (middle, high)
        return least if low == least else high

    for shortest, longest in itertools.product(SHORTEST, LONGEST):
        waits = max(round(shortest * period), 1), min(math.ceil(longest * period), base.longest)
        least = fitting(_reported, max(step, 1e-4 * float(np.ptp(readings))), *waits)
        for settings in (_reporting(least * factor, step, *waits) for factor in WIDER):
            found[settings] = replace(
                base,
                kind="deadband",
                thresholds=(settings.threshold,),
                shortest=waits[0],
                longest=waits[1],
            )
    best = min(found, key=lambda settings: trial.error(found[settings], scattered=True))
    # ESPHome's heartbeat counts only the readings that its first throttle has let through.
    waits = best.shortest, best.longest // best.shortest * best.shortest
    return found[best], best, _reporting(fitting(_filtered, best.change, *waits), step, *waits)


def platforms(trial: Trial, rule: SendingRule, settings: Reporting) -> dict[str, Platform]:
    slot, rate, found = rule.slot_seconds or 1, rule.bucket.rate, {}

    def add(name: str, schedule: Schedule, band: Reporting, words: dict[str, Any]) -> None:
        sent = schedule(trial.readings, band.threshold, band.shortest, band.longest)
        replay = trial.follow(sent, rate)
        risk = band.shortest * rate < 1 - 1e-9
        found[name] = Platform(words, replay, risk, replay.burst > rule.b_max + 1e-9)

    for name, words, most in (
        ("zigbee", ("min_interval", "max_interval", "reportable_change"), ZIGBEE_SECONDS),
        ("lwm2m", ("pmin", "pmax", "st"), NEVER),
    ):
        # Both count whole seconds.
        shortest = math.ceil(settings.shortest * slot - 1e-9)
        longest = min(max(math.floor(settings.longest * slot + 1e-9), shortest), most)
        if shortest <= longest:
            waits = math.ceil(shortest / slot - 1e-9), math.floor(longest / slot + 1e-9)
            band = replace(settings, shortest=waits[0], longest=min(max(waits), NEVER))
            add(
                name,
                _reported,
                band,
                dict(zip(words, (shortest, longest, band.change), strict=True)),
            )
    if rule.esphome:
        add("esphome", _filtered, rule.esphome, rule.esphome.as_filters(slot))
    return found


def _reporting(change: float, step: float, shortest: int, longest: int) -> Reporting:
    """The change is rounded up to three digits, or to the readings' own last one."""
    grain = max(step, 10.0 ** (math.floor(math.log10(change)) - 2))
    change = float(f"{math.ceil(change / grain - 1e-9) * grain:.12g}")
    return Reporting(change, float(f"{change - step / 2:.12g}"), shortest, longest)


def _resolution(readings: Floats) -> float:
    """The last decimal place that the readings use, or 0 if there seems to be none."""
    places = (
        k for k in range(7) if abs(readings * 10**k - (readings * 10**k).round()).max() < 1e-4
    )
    return next((10.0**-k for k in places), 0.0)


@kernel
def _reported(readings: Floats, threshold: float, shortest: int, longest: int) -> Bools:
    """Zigbee and LwM2M: any report restarts both timers, and is the new reference."""
    sent, last = np.zeros(readings.size, np.bool_), 0
    for slot, reading in enumerate(readings):
        changed = abs(reading - readings[last]) >= threshold
        if slot - last >= (shortest if changed else longest):
            sent[slot], last = True, slot
    return sent


@kernel
def _filtered(readings: Floats, threshold: float, shortest: int, longest: int) -> Bools:
    """ESPHome's `throttle`, then `or` of `throttle` and `delta`. Each minds only its own output."""
    sent, beat, reference = np.zeros(readings.size, np.bool_), 0, np.float32(readings[0])
    for slot in range(shortest, readings.size, shortest):
        if slot - beat >= longest:
            sent[slot], beat = True, slot
        if abs(np.float32(readings[slot]) - reference) > np.float32(threshold):
            sent[slot], reference = True, np.float32(readings[slot])
    return sent
