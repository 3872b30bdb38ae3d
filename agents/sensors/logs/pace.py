"""How a log was written, and so which of its silences are outages.

A logger wakes, writes one row or a *burst* of them, and sleeps. The steps between its wakes keep a
*pace*. One that reports by change has a second, slower pace while the reading *rests*, or falls
silent at the reading's floor. An *outage* is a step that none of these explains.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats, Ints

# A pace is regular if this share of its steps is within a quarter of their median.
REGULAR_SHARE = 2 / 3
# An outage is longer than this many median steps; at an irregular pace, this many long ones.
OUTAGE_MEDIAN_STEPS = 4.5
OUTAGE_LONG_STEPS = 20

FEWEST_WAKES = 100
SLEEP = 10  # times the steps within a burst, at least
BURST_DUTY = 0.2  # a burst takes at most this share of the time from one wake to the next

SLOW_WINDOW = 9  # steps, of which all but one must be long for the pace to count as slow
FEWEST_SLOW_STEPS = 12
FEWEST_SILENCES = 3
FLOOR_SHARE = 0.02  # of the readings' range

# A log's spacing has changed if over this share of its time is in long runs of equal, wide steps,
# and this share of its other rows lies in one stretch.
WIDE_SHARE = 0.2
STRETCH_SHARE = 0.8
STEADY_STEPS = 24
WIDE = 3  # times the usual step


def usual_step(times: Floats) -> float | None:
    """The median step forwards, rounded to whole seconds if it is that close to them."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not steps.size:
        return None
    median = float(np.percentile(steps, 50, method="lower"))
    if abs(median - round(median)) < 0.005 * median:
        return float(round(median))
    return round(median, 6) or median


def longest_usual(steps: Floats) -> float:
    """The step beyond which a pace has broken off.

    An irregular pace, such as that of changes alone, is often silent for long. So it is judged by
    its 90th percentile, and leniently.
    """
    steps = steps[steps > 0]
    if not steps.size:
        return np.inf
    median = float(np.median(steps))
    if (abs(steps - median) <= median / 4).mean() >= REGULAR_SHARE:
        return OUTAGE_MEDIAN_STEPS * median
    return OUTAGE_LONG_STEPS * float(np.quantile(steps, 0.9))


class Bursts(NamedTuple):
    """The rows of each wake.

    Attributes:
        firsts: Each one's first row.
        readings: Its last reading, or NaN.
        seconds: How long one usually takes.
    """

    firsts: Ints
    readings: Floats
    seconds: float


def bursts_in(times: Floats, values: Floats) -> Bursts | None:
    """The bursts, if the log is made of many short ones that each measure one value."""
    steps = np.diff(times)
    forwards = np.sort(steps[steps > 0])
    if forwards.size < FEWEST_WAKES:
        return None
    recurring = forwards.clip(max=forwards[-FEWEST_WAKES // 2])  # a few long pauses count little
    sleep = recurring[recurring.cumsum().searchsorted(recurring.sum() / 2)]  # the median by time
    if sleep < SLEEP * forwards[(forwards.size - 1) * 45 // 100]:  # two rows a wake are half short
        return None

    firsts = np.append(0, np.flatnonzero(steps >= sleep / SLEEP) + 1)
    lengths = np.diff(firsts, append=times.size)
    durations = times[firsts + lengths - 1] - times[firsts]
    is_short = durations <= BURST_DUTY * np.median(np.diff(times[firsts]))
    if firsts.size < FEWEST_WAKES or lengths[is_short].sum() < 0.9 * times.size:
        return None

    rows = np.where(np.isnan(values), -1, np.arange(values.size))
    lasts = np.maximum.reduceat(rows, firsts)
    readings = np.where(lasts >= 0, values[lasts], np.nan)
    # A kettle's runs are short too, but all that happens is within them.
    within = np.nanmean(abs(values - readings.repeat(lengths)))
    between = np.nanmean(abs(readings - np.nanmedian(readings)))
    return Bursts(firsts, readings, float(np.median(durations))) if within <= between else None


class SpacingChange(NamedTuple):
    """The `rows` of the one stretch at the usual spacing, and the `wide` spacing of the rest."""

    rows: slice
    wide: float


def spacing_change(times: Floats, usual: float) -> SpacingChange | None:
    """Where a large part of the log has a steady and wider spacing, as old hourly means do.

    A logger that goes back and forth between two spacings has two paces instead.
    """
    steps = np.diff(times)
    keeps_wide_pace = (steps[1:] > WIDE * usual) & (abs(np.diff(steps)) <= 0.1 * steps[1:])
    edges = np.flatnonzero(np.diff(keeps_wide_pace, prepend=False, append=False))
    runs = edges.reshape(-1, 2) + np.array([0, 1])  # the first and the last row of each
    runs = runs[runs[:, 1] - runs[:, 0] >= STEADY_STEPS]
    wide_seconds = (times[runs[:, 1]] - times[runs[:, 0]]).sum()
    if wide_seconds <= WIDE_SHARE * (times[-1] - times[0]):
        return None

    stretches = np.concatenate([[0], runs.ravel(), [times.size - 1]]).reshape(-1, 2)
    first, last = stretches[np.diff(stretches).argmax()].tolist()
    is_usual = steps <= WIDE * usual
    if is_usual[first:last].sum() < STRETCH_SHARE * is_usual.sum():
        return None
    return SpacingChange(slice(first, last + 1), float(steps[runs[0, 0]]))


def rests_among(is_long: Bools, steps: Floats, values: Floats) -> Bools:
    """Of the steps that are long for the usual pace, those in which the logger was alive.

    `values` holds the reading before each step.
    """
    is_rest = _at_slow_pace(is_long, steps)
    return is_rest | _at_floor(is_long & ~is_rest, steps, values)


def _at_slow_pace(is_long: Bools, steps: Floats) -> Bools:
    """After an outage a logger is back at its pace. In a rest, one long step follows another."""
    window = np.ones(SLOW_WINDOW, np.int64)
    if is_long.sum() < FEWEST_SLOW_STEPS:
        return np.zeros_like(is_long)
    is_crowded = np.convolve(is_long, window, "same") >= SLOW_WINDOW - 1
    is_slow = is_long & (np.convolve(is_crowded, window, "same") > 0)
    if is_slow.sum() < FEWEST_SLOW_STEPS:
        return np.zeros_like(is_long)
    slow_steps = steps[is_slow]
    limits = np.where(is_slow, longest_usual(slow_steps), np.quantile(slow_steps, 0.9))
    return is_long & (steps <= limits)


def _at_floor(is_long: Bools, steps: Floats, values: Floats) -> Bools:
    """An outage strikes at any reading. Silences that mostly begin at the floor are none."""
    lowest, highest = np.quantile(values, [0, 0.99])
    is_low = values <= lowest + FLOOR_SHARE * (highest - lowest)
    is_rest = is_long & is_low
    if is_rest.sum() < max(FEWEST_SILENCES, is_long.sum() / 2) or is_low.mean() > 0.25:
        return np.zeros_like(is_long)
    return np.asarray(is_rest & (steps <= OUTAGE_LONG_STEPS * np.median(steps[is_rest])))
