"""Find the columns that hold a log's times, and read them."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from token_envs.arrays import Floats

from . import timestamps as stamps
from .columns import Column, Table
from .numbers import read_numbers
from .timestamps import DAY, MONTH, ZONES
from .units import duration

TIME_NAME = re.compile(r"time|date|epoch|unix|zeit|datum|fecha|heure|^ts?$", re.I)
DATE = r"(?:19|20)\d{6}|(?:[^:]*[-/. ][^:]*?)(?:[ T]0?0:00(?::00(?:\.0+)?)?)?"
CLOCK = r"\d\d?:\d\d[\d:.,]* ?[a-z.]*(?:[-+][\d:]+)?"
DOTTED = r"(?:[01]?\d|2[0-4])[.-][0-5]\d[.-][0-5]\d"
# The parts of a time, in their order: the names of such a column, and its greatest value.
PARTS = {
    "year": ("y|yy|yyyy|yr|year|jahr", 2200),
    "month": ("m|mm|mo|mon|month|monat", 12),
    "day": ("d|dd|dy|day|tag", 31),
    "hour": ("h|hh|hr|hours?|stunde", 24),
    "minute": ("m|mm|mi|mn|min|minutes?", 59),
    "second": ("s|ss|sec|seconds?|sekunde", 60),
    "yearday": ("doy|jday|yday|day|julian.?day|day.?of.?year", 366),
    "hhmm": ("hhmm|hrmn|hour.?min(ute)?|hour|time", 2400),
    "hhmmss": ("hhmmss|time", 240_000),
}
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


def find_times(
    table: Table,
    readings: Column | None,
    wanted: str | None,
    pattern: str | None,
    order: str | None,
) -> Times:
    """`wanted` names the columns, and `pattern` is their format."""
    if wanted is not None and wanted.strip().lower() == "none":
        return Times(None)
    given = None if wanted is None else _named(table, wanted)
    columns = given or [column for column in table.columns if column is not readings]
    if pattern is not None:
        likely = [c for c in columns if TIME_NAME.search(c.name)][:1] or columns[:1]
        return _formatted(given or _written(columns) or likely, pattern, table.delimiter)
    found = _assembled(columns, order, bool(given))
    for column in columns if len(table.columns) > 1 and not found else ():
        if found := _numeric(column, table.delimiter, bool(given)):
            break
    if given and (found is None or found.seconds is None):
        raise ValueError(
            f"the times in {', '.join(map(str, given))}, such as {_joined(given)[0]!r}, are in no "
            "known form; give --time-format, such as '%Y-%m-%d %H:%M' or ms"
        )
    return found or Times(None)


def _named(table: Table, wanted: str) -> list[Column]:
    try:
        return [table.find(wanted, "--time-column")]
    except ValueError:
        return [table.find(part, "--time-column") for part in wanted.split(",")]


def _written(columns: list[Column]) -> list[Column]:
    """The columns that spell out the time: a whole timestamp, or a date and a clock."""
    timed = [c for c in columns if c.kind == "time"]
    clocks = [c for c in timed if c.is_like(CLOCK) or _is_dotted_clock(c)]
    dates = [c for c in columns if c not in clocks and (c in timed or c.is_like(r"(19|20)\d{6}"))]
    dates = [c for c in dates if c.is_like(DATE) and not c.is_like(r"\d+(\.\d+){3}")]
    groups = [[c] for c in timed]
    if clocks:
        near = [c for c in columns if -4 <= c.number - clocks[0].number <= 2]
        if months := [c for c in near if c.is_like(rf"{MONTH}\.?")]:  # 19 Aug 2023, Aug 19 ... 2023
            parts = [c for c in near if c.is_like(r"(19|20)\d\d")][:1]
            days = [
                c for c in near if abs(c.number - months[0].number) == 1 and c.is_like(r"\d\d?\W?")
            ]
            dates = [*days[-1:], months[0], *parts]
        groups.insert(0, [*(dates if months else dates[:1]), clocks[0]])
    if not groups:
        return []
    # The start of a query or a date alone says less than another column may.
    variety = [len(set(_joined(group, 3000))) for group in groups]
    group = next(g for g, count in zip(groups, variety, strict=True) if 2 * count > max(variety))
    for column in columns:
        zones = {text.lower() for text in column.sample} if column.kind == "text" else set()
        follows = column.number == group[-1].number + 1
        if follows and (column.is_like("[ap]m") or (len(zones) > 1 and zones <= ZONES.keys())):
            group.append(column)
    return group


def _is_dotted_clock(column: Column) -> bool:
    return column.is_like(DOTTED) and any(
        not 0 < int(t[-5:-3]) <= 12 for t in column.sample if re.fullmatch(DOTTED, t)
    )


def _joined(columns: list[Column], rows: int | None = None) -> Any:
    texts = columns[0].texts[:rows]
    for column in columns[1:]:
        texts = texts + " " + column.texts[:rows]
    return texts


def _assembled(columns: list[Column], order: str | None, given: bool) -> Times | None:
    """Times that are spelled out, or spread over columns of whole numbers, or some of each."""
    written, parts = _written(columns), _parts(columns, given)
    has_clock = any(not column.is_like(DATE) or _is_dotted_clock(column) for column in written)
    has_date = bool(written) and not (written[0].is_like(CLOCK) or _is_dotted_clock(written[0]))
    if has_date and len(written) > 1 and written[0].is_like(".*:.*"):  # a date at midnight
        days = np.array([re.sub(r"[ T]0?0:00.*", "", text) for text in written[0].texts], object)
        written[0] = replace(written[0], texts=days)
    if not written and parts.keys() & {"hour", "hhmm", "hhmmss"}:
        written = [c for c in columns if c.is_like(r"(19|20)\d{6}")][:1]
        has_date = bool(written)
    used, seconds = list(written), np.zeros(len(columns[0].texts) if columns else 0)

    def take(part: str) -> Any:
        used.append(parts[part])
        return pd.to_numeric(parts[part].texts, errors="coerce").astype(np.float64)

    if (
        not has_date
        and "year" in parts
        and ({"month", "day"} <= parts.keys() or "yearday" in parts)
    ):
        year, full = take("year"), {"month", "day"} <= parts.keys()
        year += (year < 100) * np.where(year < 70, 2000, 1900)
        seconds += stamps.midnights(year, *((take("month"), take("day")) if full else (1, 1)))
        seconds += 0 if full else DAY * (take("yearday") - 1)
        seconds += stamps.clock_times(_joined(written)) if written else 0
    elif written:
        seconds += stamps.read_times(_joined(written), order)
        if not has_date:
            return Times(seconds, tuple(used))
    else:
        return None
    if not has_clock and "hour" in parts:
        sizes = {"hour": 3600, "minute": 60, "second": 1}
        seconds += sum(size * take(part) for part, size in sizes.items() if part in parts)
    elif not has_clock and (part := next((p for p in ("hhmm", "hhmmss") if p in parts), None)):
        digits = take(part) * (100 if part == "hhmm" else 1)
        seconds += digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100
    zoned = bool(written) and stamps.has_zone(
        " ".join(c.sample[len(c.sample) // 2] for c in written)
    )
    return Times(seconds, tuple(used), not zoned)


def _parts(columns: list[Column], given: bool) -> dict[str, Column]:
    """The columns of whole numbers that are parts of a time, by their names or else their order."""
    whole = [c for c in columns if c.is_like(r"\d{1,6}(\.0*)?")]
    tops = {c: max(float(t) for t in c.sample if re.fullmatch(r"\d+(\.0*)?", t)) for c in whole}
    found = dict[str, Column]()
    for column, top in tops.items():
        name = re.sub(r"\s*[(\[].*", "", column.name)
        for part, (names, most) in PARTS.items():
            needs = {
                "day": "month" if top > 31 else None,
                "minute": "hour",
                "second": "minute",
            }.get(part)
            late = part == "month" and "hour" in found
            fits = top <= most and re.fullmatch(names, name, re.I) and not late
            if fits and part not in found and (needs is None or needs in found):
                found[part] = column
                break
    if "day" in found and "month" not in found:
        found["yearday"] = found.pop("day")
    if given and len(found) < len(whole) == len(columns) >= 3:
        found = dict(zip(list(PARTS)[:6], whole, strict=False))
        return found if all(tops[c] <= PARTS[part][1] for part, c in found.items()) else {}
    return found


def _numeric(column: Column, delimiter: str, given: bool) -> Times | None:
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


def _formatted(columns: list[Column], pattern: str, delimiter: str) -> Times:
    if "%" in pattern and columns:
        if len(columns) > 1:  # as numbers, the parts may have lost their leading zeros
            columns = [_padded(column) if column.is_like(r"\d+") else column for column in columns]
        seconds = stamps.formatted_times(_joined(columns), pattern)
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
    return read_numbers(column.texts, "," if comma else None, delimiter)
