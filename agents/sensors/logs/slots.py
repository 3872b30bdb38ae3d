"""Put a log's readings into equal slots. `pace.py` tells which silences are outages."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from token_envs.arrays import Bools, Floats, Ints

from . import pace
from .log import Log
from .units import duration, spoken

MAX_SLOTS = 10_000_000
# Timestamps are strays if there are fewer than so many beyond one of the log's few longest gaps,
# and those gaps make up more than this share of it.
STRAY_ROWS = 10
STRAY_GAPS = 3
STRAY_SHARE = 0.9

Duration = str | float | timedelta | None


@dataclass(frozen=True, eq=False)
class Slotted:
    """One reading per slot, oldest first, none missing.

    Attributes:
        in_outage: The slots that only hold an old reading through an outage. If the whole would be
            too long, each outage has one alone.
        outage_slots: Their true number.
        left_out: The slots' worth of time outside the stretch that is used.
    """

    values: Floats
    in_outage: Bools
    seconds: float | None
    notes: tuple[str, ...]
    outage_slots: int
    left_out: float = 0.0


def into_slots(log: Log, slot: Duration, max_gap: Duration = None) -> Slotted:
    """One reading for each `slot`: a duration, "row" for each row, or None for the usual step.

    A step of over `max_gap` is an outage. By default, the log's own pace decides.
    """
    by_row = isinstance(slot, str) and slot.strip().lower() == "row"
    seconds = None if by_row else _seconds_of(slot, "slot must be 'row' or")
    longest = _seconds_of(max_gap, "max_gap must be")

    values = np.where(np.isfinite(log.values), log.values, np.nan)
    notes = list(log.notes)
    n_missing = int(np.isnan(values).sum())
    if n_missing == values.size:
        raise ValueError("the log has no readings")
    if n_missing:
        notes.append(f"Missing values: {n_missing:,}; the reading before each is held.")
    if log.times is None:
        notes.append("No timestamps: each row is one slot.")
        return _row_by_row(values, seconds, longest, notes)

    values, times = _oldest_first(values, log.times, by_row, notes)
    if by_row:
        notes.append("Each row is one slot, whatever its time.")
        return _row_by_row(values, pace.usual_step(times), longest, notes)
    return _by_time(values, times, seconds, longest, notes)


def _seconds_of(given: Duration, rule: str) -> float | None:
    seconds = None if given is None else duration(given)
    if given is not None and seconds is None:
        raise ValueError(f"{rule} a duration above zero, such as 5min, got {given!r}")
    return seconds


def _row_by_row(
    values: Floats, seconds: float | None, longest: float | None, notes: list[str]
) -> Slotted:
    rows = np.flatnonzero(~np.isnan(values))
    steps = np.diff(rows, append=values.size)
    if longest is None:
        most_rows = pace.longest_usual(steps[:-1].astype(np.float64))
    elif seconds is None:
        raise ValueError("max_gap needs the length of a slot; give --slot")
    else:
        most_rows = longest / seconds
    return _held(values[rows], steps, steps > most_rows, seconds, notes)


def _by_time(
    values: Floats, times: Floats, seconds: float | None, longest: float | None, notes: list[str]
) -> Slotted:
    _check_no_strays(times)
    bursts = pace.bursts_in(times, values)
    if bursts is not None and seconds is not None and seconds <= bursts.seconds:
        longest = longest or 2 * bursts.seconds  # so short a slot asks for every row, and no sleep
    elif bursts is not None:
        notes.append(_bursts_note(bursts, times))
        values, times = bursts.readings, times[bursts.firsts]
    usual = pace.usual_step(times)
    if usual is None:
        raise ValueError("the log is too short: it has one timestamp; --slot row ignores the times")

    span = times[-1] - times[0]
    change = pace.spacing_change(times, usual)
    if change is not None and seconds is None:  # the wide part would be filled with held readings
        values, times = values[change.rows], times[change.rows]
        wide = spoken(change.wide)
        notes.append(
            f"The spacing changes between {wide} and {spoken(usual)}. Only the {times.size:,} rows "
            f"in the longest stretch at {spoken(usual)} are used; for all, give --slot '{wide}'."
        )
    seconds = seconds or usual

    jitter = min(seconds, usual) / 2
    row_slots = np.floor((times - times[0] + jitter) / seconds)
    rows = _last_in_each_slot(values, row_slots, notes)
    steps = np.diff(row_slots[rows], append=row_slots[-1] + 1)

    usual_limit = pace.longest_usual(np.diff(times[~np.isnan(values)]))
    is_outage = steps > max((longest or usual_limit) / seconds, 1)
    if longest is None and change is None:
        is_outage &= ~_rests(values, times, usual_limit, notes)[rows]
    left_out = (span - (times[-1] - times[0])) / seconds
    return _held(values[rows], steps, is_outage, seconds, notes, left_out)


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


def _check_no_strays(times: Floats) -> None:
    """Beyond a real pause the log goes on. Beyond the gap to a wrong timestamp it does not."""
    steps = np.diff(times)
    longest = np.argsort(steps)[-STRAY_GAPS:][::-1]
    if steps.size <= 10 * STRAY_GAPS or steps[longest].sum() <= STRAY_SHARE * steps.sum():
        return
    rest = steps.sum() - steps[longest].sum()
    for gap in longest[steps[longest] > rest]:
        if min(gap + 1, steps.size - gap) < STRAY_ROWS:
            start, end = times[gap : gap + 2].clip(-1e15, 1e15).astype("datetime64[s]")
            raise ValueError(
                f"the gap from {start} to {end} has hardly a row beyond it; remove the stray "
                "timestamp, or ignore the times with --slot row"
            )


def _bursts_note(bursts: pace.Bursts, times: Floats) -> str:
    period = pace.usual_step(times[bursts.firsts]) or 0
    step = pace.usual_step(times[: bursts.firsts[1]]) or bursts.seconds
    return (
        f"The rows come in {bursts.firsts.size:,} bursts, about {spoken(period)} apart; the last "
        "reading of each is used. To use every row, and cut the sleeps as outages, give "
        f"--slot '{spoken(step)}'."
    )


def _last_in_each_slot(values: Floats, row_slots: Floats, notes: list[str]) -> Ints:
    """The row of each slot's last reading. Shared slots and gaps are added to `notes`."""
    rows = np.flatnonzero(~np.isnan(values))
    is_last = np.append(np.diff(row_slots[rows]) > 0, True)
    n_shared = int((~is_last).sum())
    if n_shared:
        notes.append(
            f"Repeated timestamps or shared slots: {n_shared:,}; the last reading is used."
        )
    gaps = np.diff(row_slots) - 1
    if gaps.max() > 0:
        n_empty = gaps.clip(0).sum()
        notes.append(
            f"Gaps: {n_empty:,.0f} slots ({n_empty / (row_slots[-1] + 1):.1%}) have no row, at "
            f"most {gaps.max():,.0f} in a row; the reading before each is held."
        )
    return np.asarray(rows[is_last])


def _rests(values: Floats, times: Floats, usual_limit: float, notes: list[str]) -> Bools:
    """By row, whether a rest follows it. A row with no reading shows a failed probe."""
    steps = np.diff(times)
    is_read = ~np.isnan(values)
    rows = np.flatnonzero(is_read[:-1] & is_read[1:])
    is_rest = np.zeros(values.size, np.bool_)
    if (steps[rows] > usual_limit).any():
        is_rest[rows] = pace.rests_among(steps[rows] > usual_limit, steps[rows], values[rows])
    if is_rest.any():
        rests = steps[is_rest[:-1]]
        notes.append(
            f"Rests: {rests.sum() / steps.sum():.1%} of the time, in steps of up to "
            f"{spoken(float(rests.max()))}. The logger seems to report by change, so they count. "
            f"If it was off then, give --max-gap '{spoken(usual_limit)}'."
        )
    return is_rest


def _held(
    readings: Floats,
    steps: Floats | Ints,
    is_outage: Bools,
    seconds: float | None,
    notes: list[str],
    left_out: float = 0.0,
) -> Slotted:
    """Hold each reading for its number of slots. In an outage, only the first of those counts."""
    outage_slots = int((steps[is_outage] - 1).sum())
    if steps.sum() > MAX_SLOTS:
        steps = np.where(is_outage, steps.clip(max=2), steps)
    if steps.sum() > MAX_SLOTS:
        raise ValueError(
            f"the timestamps span {steps.sum():,.0f} slots of {spoken(seconds or 1)}; the limit is "
            f"{MAX_SLOTS:,}. Give a longer --slot, or --slot row"
        )
    lengths = steps.astype(np.int64)
    in_outage = is_outage.repeat(lengths)
    in_outage[lengths.cumsum() - lengths] = False
    return Slotted(
        readings.repeat(lengths), in_outage, seconds, tuple(notes), outage_slots, left_out
    )
