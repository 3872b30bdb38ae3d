"""Put a log's readings into equal slots."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from token_envs.arrays import Bools, Floats

from .log import Log
from .units import duration, spoken

MAX_SLOTS = 10_000_000
# A log is refused if its few longest gaps make up more than this share of it.
STRAY_GAPS = 3
STRAY_SHARE = 0.9
# A log's spacing has changed if over this share of its time is in long runs of equal, wide steps.
WIDE_SHARE = 0.2
STEADY_STEPS = 24
WIDE = 3  # times the usual step
# A log is regularly spaced if this share of its steps is within a quarter of their median.
REGULAR_SHARE = 2 / 3
# An outage is longer than this many median steps; in an irregular log, this many long ones.
OUTAGE_MEDIAN_STEPS = 4.5
OUTAGE_LONG_STEPS = 20


@dataclass(frozen=True, eq=False)
class Slotted:
    """One reading per slot, oldest first, none missing.

    Attributes:
        in_outage: The slots that only hold an old reading through an outage.
    """

    values: Floats
    in_outage: Bools
    seconds: float | None
    notes: tuple[str, ...]


def into_slots(log: Log, slot: str | float | timedelta | None) -> Slotted:
    """One reading for each `slot`: a duration, "row" for each row, or None for the usual step."""
    by_row = isinstance(slot, str) and slot.strip().lower() == "row"
    seconds = None
    if slot is not None and not by_row:
        seconds = duration(slot)
        if seconds is None:
            raise ValueError(
                f"slot must be 'row' or a duration above zero, such as 5min, got {slot!r}"
            )

    values = np.where(np.isfinite(log.values), log.values, np.nan)
    notes = list(log.notes)
    n_missing = int(np.isnan(values).sum())
    if n_missing == values.size:
        raise ValueError("the log has no readings")
    if n_missing:
        notes.append(f"Missing values: {n_missing:,}; the reading before each is held.")
    if log.times is None:
        return _row_by_row(values, seconds, [*notes, "No timestamps: each row is one slot."])

    values, times = _oldest_first(values, log.times, by_row, notes)
    usual = _usual_interval(times)
    if by_row:
        return _row_by_row(values, usual, [*notes, "Each row is one slot, whatever its time."])
    if usual is None:
        raise ValueError("the log is too short: it has one timestamp; --slot row ignores the times")
    if seconds is None:
        kept = _rows_at_usual_spacing(times, usual, notes)
        values = values[kept]
        times = times[kept]
    seconds = seconds or usual
    by_slot = _last_in_each_slot(values, times, seconds, usual, notes)
    longest_step = _longest_usual_step(times[~np.isnan(values)])
    return _held(by_slot, longest_step / seconds, seconds, notes)


def _row_by_row(values: Floats, seconds: float | None, notes: list[str]) -> Slotted:
    rows = np.flatnonzero(~np.isnan(values))
    return _held(values, _longest_usual_step(rows.astype(np.float64)), seconds, notes)


def _longest_usual_step(times: Floats) -> float:
    """The step between two readings beyond which the logger or the probe was off.

    An irregularly spaced log, such as one of changes alone, is often silent for long. So it is
    judged by its 90th percentile, and leniently.
    """
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not steps.size:
        return np.inf
    median = float(np.median(steps))
    if (abs(steps - median) <= median / 4).mean() >= REGULAR_SHARE:
        return OUTAGE_MEDIAN_STEPS * median
    return OUTAGE_LONG_STEPS * float(np.quantile(steps, 0.9))


def _oldest_first(
    values: Floats, times: Floats, by_row: bool, notes: list[str]
) -> tuple[Floats, Floats]:
    """The values and the times in order. What that took is added to `notes`."""
    steps = np.diff(times)
    if (steps < 0).sum() > (steps > 0).sum():
        values = values[::-1]
        times = times[::-1]
        notes.append("The rows ran newest first, and were reversed.")

    n_backwards = int((np.diff(times) < 0).sum())
    if not n_backwards:
        return values, times
    # Row by row, a clock that was set back once is no reason to interleave the rows.
    if by_row and n_backwards < 0.01 * steps.size:
        notes.append(f"Steps back in time: {n_backwards:,}; rows were not moved.")
        return values, times
    notes.append(f"Steps back in time: {n_backwards:,}; rows were sorted.")
    order = np.argsort(times, kind="stable")
    return values[order], times[order]


def _usual_interval(times: Floats) -> float | None:
    """The median step forwards, rounded to whole seconds if it is that close to them."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not steps.size:
        return None
    median = float(np.percentile(steps, 50, method="lower"))
    if abs(median - round(median)) < 0.005 * median:
        return float(round(median))
    return round(median, 6) or median


def _rows_at_usual_spacing(times: Floats, usual: float, notes: list[str]) -> slice:
    """All rows, unless a large part of the log has a wider spacing, as old hourly means do.

    That part would be filled with held readings. The longest stretch without it is kept instead.
    """
    steps = np.diff(times)
    keeps_wide_pace = (steps[1:] > WIDE * usual) & (abs(np.diff(steps)) <= 0.1 * steps[1:])
    edges = np.flatnonzero(np.diff(keeps_wide_pace, prepend=False, append=False))
    runs = edges.reshape(-1, 2) + np.array([0, 1])  # the first and the last row of each
    runs = runs[runs[:, 1] - runs[:, 0] >= STEADY_STEPS]
    wide_seconds = (times[runs[:, 1]] - times[runs[:, 0]]).sum()
    if wide_seconds <= WIDE_SHARE * (times[-1] - times[0]):
        return slice(None)

    stretches = np.concatenate([[0], runs.ravel(), [times.size - 1]]).reshape(-1, 2)
    first, last = stretches[np.diff(stretches).argmax()].tolist()
    wide = spoken(float(steps[runs[0, 0]]))
    notes.append(
        f"The spacing changes between {wide} and {spoken(usual)}. Only the {last - first + 1:,} "
        f"rows in the longest stretch at {spoken(usual)} are used; for all, give --slot '{wide}'."
    )
    return slice(first, last + 1)


def _last_in_each_slot(
    values: Floats, times: Floats, seconds: float, usual: float, notes: list[str]
) -> Floats:
    """Each slot's last reading, or NaN. Shared slots and gaps are added to `notes`."""
    jitter = min(seconds, usual) / 2
    row_slots = np.floor((times - times[0] + jitter) / seconds)
    _check_span(times, row_slots[-1] + 1, seconds)

    is_present = ~np.isnan(values)
    slots = row_slots[is_present].astype(np.int64)
    is_last = np.append(np.diff(slots) > 0, True)
    by_slot = np.full(int(row_slots[-1]) + 1, np.nan)
    by_slot[slots[is_last]] = values[is_present][is_last]

    n_shared = int((~is_last).sum())
    if n_shared:
        notes.append(
            f"Repeated timestamps or shared slots: {n_shared:,}; the last reading is used."
        )
    gaps = np.diff(row_slots) - 1
    if gaps.max() > 0:
        n_empty = int(gaps.clip(0).sum())
        notes.append(
            f"Gaps: {n_empty:,} slots ({n_empty / by_slot.size:.1%}) have no row, at most "
            f"{gaps.max():,.0f} in a row; the reading before each is held."
        )
    return by_slot


def _check_span(times: Floats, n_slots: float, seconds: float) -> None:
    span = f"{n_slots:,.0f} slots of {spoken(seconds)}"
    steps = np.diff(times)
    longest_gaps = np.sort(steps)[-STRAY_GAPS:].sum()
    if steps.size > 10 * STRAY_GAPS and longest_gaps > STRAY_SHARE * steps.sum():
        longest = steps.argmax()
        start, end = times[longest : longest + 2].clip(-1e15, 1e15).astype("datetime64[s]")
        raise ValueError(
            f"the gap from {start} to {end} would stretch the log to {span}; remove the "
            "stray timestamp, or ignore the times with --slot row"
        )
    if n_slots > MAX_SLOTS:
        raise ValueError(
            f"the timestamps span {span}; the limit is {MAX_SLOTS:,}. Give a longer --slot, or "
            "--slot row"
        )


def _held(values: Floats, longest_step: float, seconds: float | None, notes: list[str]) -> Slotted:
    """Fill each missing value with the one before. Missing values at the start are dropped.

    Where two readings are more than `longest_step` slots apart, the slots between are an outage.
    """
    known = np.flatnonzero(~np.isnan(values))
    steps = np.diff(known, append=values.size)
    in_outage = np.repeat(steps > longest_step, steps)
    in_outage[known - known[0]] = False
    return Slotted(np.repeat(values[known], steps), in_outage, seconds, tuple(notes))
