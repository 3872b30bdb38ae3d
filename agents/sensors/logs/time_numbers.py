"""Times that are counts, or whose format the user has given."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from token_envs.arrays import Floats

from . import timestamps as stamps
from .columns import Column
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
    seconds: Floats | None  # NaN where a row's cannot be read
    columns: tuple[Column, ...] = ()
    local: bool = False  # whether they are dates on a wall clock, with no zone
    notes: tuple[str, ...] = ()


def joined(columns: list[Column], rows: int | None = None) -> Any:
    texts = columns[0].texts[:rows]
    for column in columns[1:]:
        texts = texts + " " + column.texts[:rows]
    return texts


def numeric_times(column: Column, delimiter: str, given: bool) -> Times | None:
    """One column of numbers: an epoch time, a calendar's digits, or the time since a start."""
    elapsed = ELAPSED.fullmatch(column.name)
    unit = _unit(elapsed["unit"] or elapsed["bare"]) if elapsed else None
    named = given or bool(TIME_NAME.search(column.name))
    if column.kind != "number" or not (named or unit or column.number == 1):
        return None
    numbers = _numbers(column, delimiter)
    steps = np.diff(numbers)
    ordered = steps.size and min((steps > 0).mean(), (steps < 0).mean()) < 0.05
    if (named or ordered) and np.any(steps):
        if (seconds := stamps.calendar_numbers(numbers, spreadsheet=not unit)) is not None:
            return Times(seconds, (column,), local=True)
        if (seconds := stamps.epoch_numbers(numbers)) is not None and (
            not unit or np.nanmin(seconds) > 3e8
        ):
            return Times(seconds, (column,))
    if unit and ordered and (steps > 0).mean() > 0.5:
        return _elapsed(column, numbers * unit)
    note = f"Column {column} is in no known unit of time, so it was ignored (see --time-format)."
    return Times(None, (column,), notes=(note,)) if named and ordered else None


def _elapsed(column: Column, seconds: Floats) -> Times:
    """A counter that starts again, after a reboot or an overflow, is joined on."""
    known = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[known])
    again = (steps < 0) & (seconds[known[1:]] < seconds[known[:-1]] / 2)
    if not again.any() or (steps > 0).mean() < 0.9:
        return Times(seconds, (column,))
    seconds[known[1:]] += np.cumsum(again * (np.median(steps) - steps))
    note = f"Restarts of the counter {column}: {again.sum():,}; no time is taken to pass in them."
    return Times(seconds, (column,), notes=(note,))


def times_by_format(columns: list[Column], pattern: str, delimiter: str) -> Times:
    if "%" in pattern and columns:
        if len(columns) > 1:  # as numbers, the parts may have lost their leading zeros
            columns = [_padded(column) if column.is_like(r"\d+") else column for column in columns]
        seconds = stamps.formatted_times(joined(columns), pattern)
        return Times(seconds, tuple(columns), "%z" not in pattern.lower())
    unit = DAY if pattern.lower() == "excel" else _unit(pattern)
    if unit is None or len(columns) != 1:
        raise ValueError(
            "--time-format must be a pattern such as '%d/%m/%Y %H:%M'; or for one column, excel or "
            f"a unit such as s or ms; got {pattern!r}"
        )
    numbers = _numbers(columns[0], delimiter)
    if pattern.lower() == "excel":
        return Times(stamps.spreadsheet_days(numbers), tuple(columns), local=True)
    return _elapsed(columns[0], numbers * unit)


def _padded(column: Column) -> Column:
    width = max(map(len, column.sample))
    return replace(column, texts=np.array([t and t.zfill(width) for t in column.texts], object))


def _unit(name: str) -> float | None:
    return SMALL_UNITS.get(name.lower()) or duration(name)


def _numbers(column: Column, delimiter: str) -> Floats:
    comma = delimiter == ";" and "," in column.texts[-1]
    numbers = read_numbers(column.texts, "," if comma else None, delimiter)
    return np.where(np.isfinite(numbers), numbers, np.nan)
