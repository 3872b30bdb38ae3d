"""Times that are counts, or whose format the user has given."""

import re
from dataclasses import dataclass, replace

import numpy as np

from token_envs.arrays import Floats

from . import timestamps as stamps
from .columns import Column
from .log import Texts
from .numbers import read_numbers
from .timestamps import DAY
from .units import duration

TIME_NAME = re.compile(r"time|date|epoch|unix|zeit|datum|fecha|heure|^ts?$", re.I)
ELAPSED = re.compile(
    r"(?:(?:elapsed|up|run)?[ _]?(?:time(?:stamp)?|t|zeit|elapsed)[\W_]*(?:in )?"
    r"(?P<unit>[a-zµ]+)\W*|(?P<bare>millis|micros|ms|(?:milli)?seconds|secs))(?:\(\))?",
    re.I,
)
SMALL_UNITS = {"millis": 1e-3, "msec": 1e-3, "micros": 1e-6, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a table's rows.

    Attributes:
        seconds: NaN where a row's cannot be read, or None if the table has no times.
        columns: Those that they were read from.
        local: Whether they are dates on a wall clock, with no zone.
    """

    seconds: Floats | None
    columns: tuple[Column, ...] = ()
    local: bool = False
    notes: tuple[str, ...] = ()


def joined(columns: list[Column], rows: int | None = None) -> Texts:
    """The cells of some columns with spaces between them, in all rows or the first few."""
    texts = columns[0].texts[:rows]
    for column in columns[1:]:
        texts = texts + " " + column.texts[:rows]
    return texts


def numeric_times(column: Column, delimiter: str, was_given: bool) -> Times | None:
    """One column of numbers: an epoch time, a calendar's digits, or the time since a start."""
    elapsed = ELAPSED.fullmatch(column.name)
    unit = _seconds_in(elapsed["unit"] or elapsed["bare"]) if elapsed else None
    is_named = was_given or bool(TIME_NAME.search(column.name))
    if column.kind != "number" or not (is_named or unit or column.number == 1):
        return None
    numbers = _numbers(column, delimiter)
    steps = np.diff(numbers)
    is_ordered = steps.size > 0 and min((steps > 0).mean(), (steps < 0).mean()) < 0.05

    if (is_named or is_ordered) and np.any(steps):
        seconds = stamps.calendar_numbers(numbers, spreadsheet=not unit)
        if seconds is not None:
            return Times(seconds, (column,), local=True)
        seconds = stamps.epoch_numbers(numbers)
        # A long count of small units may pass for an epoch time midway, but not at its start.
        if seconds is not None and (not unit or np.nanmin(seconds) > stamps.EARLIEST_EPOCH):
            return Times(seconds, (column,))
    if unit and is_ordered and (steps > 0).mean() > 0.5:
        return _elapsed(column, numbers * unit)
    if is_named and is_ordered:
        note = (
            f"Column {column} is in no known unit of time, so it was ignored (see --time-format)."
        )
        return Times(None, (column,), notes=(note,))
    return None


def _elapsed(column: Column, seconds: Floats) -> Times:
    """The time since a start. A counter that restarts, as after a reboot, is joined on."""
    rows = np.flatnonzero(np.isfinite(seconds))
    before = seconds[rows[:-1]]
    after = seconds[rows[1:]]
    steps = after - before
    restarts = (steps < 0) & (after < before / 2)
    if not restarts.any() or (steps > 0).mean() < 0.9:
        return Times(seconds, (column,))
    seconds[rows[1:]] += np.cumsum(restarts * (np.median(steps) - steps))
    note = (
        f"Restarts of the counter {column}: {restarts.sum():,}; no time is taken to pass in them."
    )
    return Times(seconds, (column,), notes=(note,))


def times_by_format(columns: list[Column], pattern: str, delimiter: str) -> Times:
    """Times in the format that a user gave: a `strptime` pattern, a unit, or "excel"."""
    if "%" in pattern and columns:
        if len(columns) > 1:
            columns = [_with_leading_zeros(column) for column in columns]
        seconds = stamps.formatted_times(joined(columns), pattern)
        return Times(seconds, tuple(columns), local="%z" not in pattern.lower())

    is_excel = pattern.lower() == "excel"
    unit = DAY if is_excel else _seconds_in(pattern)
    if unit is None or len(columns) != 1:
        raise ValueError(
            "--time-format must be a pattern such as '%d/%m/%Y %H:%M'; or for one column, excel or "
            f"a unit such as s or ms; got {pattern!r}"
        )
    numbers = _numbers(columns[0], delimiter)
    if is_excel:
        return Times(stamps.spreadsheet_days(numbers), tuple(columns), local=True)
    return _elapsed(columns[0], numbers * unit)


def _with_leading_zeros(column: Column) -> Column:
    """Give back to a part of a time the zeros that it lost by being saved as a number."""
    if not column.is_like(r"\d+"):
        return column
    width = max(map(len, column.sample))
    texts = [text.zfill(width) if text else "" for text in column.texts]
    return replace(column, texts=np.array(texts, object))


def _seconds_in(unit: str) -> float | None:
    return SMALL_UNITS.get(unit.lower()) or duration(unit)


def _numbers(column: Column, delimiter: str) -> Floats:
    has_decimal_comma = delimiter == ";" and "," in column.texts[-1]
    numbers = read_numbers(column.texts, "," if has_decimal_comma else None, delimiter)
    return np.where(np.isfinite(numbers), numbers, np.nan)
