"""Put a log's readings into equal slots."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from token_envs.arrays import Floats

from .log import Log
from .units import duration, spoken

MAX_SLOTS = 10_000_000
# A log is refused if its few longest gaps make up more than this share of it.
STRAY_GAPS, STRAY_SHARE = 3, 0.9


@dataclass(frozen=True, eq=False)
class Slotted:
    """One reading per slot, oldest first, none missing."""

    values: Floats
    seconds: float | None
    notes: tuple[str, ...]


def into_slots(log: Log, slot: str | float | timedelta | None) -> Slotted:
    """`slot` is a duration, "row" for one slot per row, or None for the usual interval."""
    by_row = isinstance(slot, str) and slot.strip().lower() == "row"
    seconds = None if by_row or slot is None else duration(slot)
    if seconds is None and not by_row and slot is not None:
        raise ValueError(f"slot must be 'row' or a duration above zero, such as 5min, got {slot!r}")
    values = np.where(np.isfinite(log.values), log.values, np.nan)
    times, notes = log.times, list(log.notes)
    if np.isnan(values).all():
        raise ValueError("the log has no readings")
    if missing := int(np.isnan(values).sum()):
        notes.append(f"Missing values: {missing:,}; the reading before each is held.")
    if times is None:
        return Slotted(_hold(values), seconds, (*notes, "No timestamps: each row is one slot."))

    steps = np.diff(times)
    if (steps < 0).sum() > (steps > 0).sum():
        values, times, steps = values[::-1], times[::-1], -steps[::-1]
        notes.append("The rows ran newest first, and were reversed.")
    if backwards := int((steps < 0).sum()):
        # Row by row, a clock that was set back once is no reason to interleave the rows.
        kept = by_row and backwards < 0.01 * steps.size
        notes.append(
            f"Steps back in time: {backwards:,}; rows were {'not moved' if kept else 'sorted'}."
        )
        order = np.arange(times.size) if kept else np.argsort(times, kind="stable")
        values, times = values[order], times[order]
    steps = np.diff(times)
    usual = _usual(steps[steps > 0])
    if by_row:
        return Slotted(_hold(values), usual, (*notes, "Each row is one slot, whatever its time."))
    if usual is None:
        raise ValueError("the log is too short: it has one timestamp; --slot row ignores the times")

    seconds = seconds or usual
    present = ~np.isnan(values)
    positions = np.floor((times - times[0] + min(seconds, usual) / 2) / seconds)
    _check_span(times, steps, positions[-1] + 1, seconds)
    slots = positions[present].astype(np.int64)
    last = np.append(np.diff(slots) > 0, True)
    filled = np.full(int(positions[-1]) + 1, np.nan)
    filled[slots[last]] = values[present][last]
    if shared := int((~last).sum()):
        notes.append(f"Repeated timestamps or shared slots: {shared:,}; the last reading is used.")
    if (gaps := np.diff(positions) - 1).max() > 0:
        empty = int(gaps.clip(0).sum())
        notes.append(
            f"Gaps: {empty:,} slots ({empty / filled.size:.1%}) have no row, at most "
            f"{gaps.max():,.0f} in a row; the reading before each is held."
        )
    return Slotted(_hold(filled), seconds, tuple(notes))


def _usual(steps: Floats) -> float | None:
    """The median interval, rounded to whole seconds if it is that close to them."""
    if not steps.size:
        return None
    median = float(np.percentile(steps, 50, method="lower"))
    return (
        float(round(median))
        if abs(median - round(median)) < 0.005 * median
        else round(median, 6) or median
    )


def _check_span(times: Floats, steps: Floats, slots: float, seconds: float) -> None:
    span = f"{slots:,.0f} slots of {spoken(seconds)}"
    if (
        steps.size > 10 * STRAY_GAPS
        and np.sort(steps)[-STRAY_GAPS:].sum() > STRAY_SHARE * steps.sum()
    ):
        ends = times[steps.argmax() :][:2].clip(-1e15, 1e15).astype("datetime64[s]")
        raise ValueError(
            f"the gap from {ends[0]} to {ends[1]} would stretch the log to {span}; remove the "
            "stray timestamp, or ignore the times with --slot row"
        )
    if slots > MAX_SLOTS:
        raise ValueError(
            f"the timestamps span {span}; the limit is {MAX_SLOTS:,}. Give a longer --slot, or "
            "--slot row"
        )


def _hold(values: Floats) -> Floats:
    """Fill each missing value with the one before. Missing values at the start are dropped."""
    known = ~np.isnan(values)
    return np.asarray(
        values[np.maximum.accumulate(np.arange(values.size) * known)][known.argmax() :]
    )
