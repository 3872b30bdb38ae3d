"""Find the columns that hold a log's times, and read them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from . import timestamps as stamps
from .columns import Column, Table
from .time_numbers import TIME_NAME, Times, joined, numeric_times, times_by_format
from .timestamps import DAY, MONTH, ZONES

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
        return times_by_format(given or _written(columns) or likely, pattern, table.delimiter)
    found = _assembled(columns, order, bool(given))
    # A version number or a duration looks like a time, but hardly changes.
    if len(table.columns) > 1 and (found is None or (not given and _is_coarse(found, 0.05))):
        numeric = filter(None, (numeric_times(c, table.delimiter, bool(given)) for c in columns))
        found = next((t for t in numeric if not (found and _is_coarse(t, 0.05))), found)
    if given and (found is None or found.seconds is None):
        raise ValueError(
            f"the times in {', '.join(map(str, given))}, such as {joined(given)[0]!r}, are in no "
            "known form; give --time-format, such as '%Y-%m-%d %H:%M' or ms"
        )
    if (
        found
        and found.seconds is not None
        and _is_coarse(found, 0.5)
        and not np.nansum(found.seconds % DAY)
    ):
        note = "Dates repeat, with no time of day. If a column has it, see --time-column."
        return replace(found, notes=(*found.notes, note))
    return found or Times(None)


def _is_coarse(times: Times, share: float) -> bool:
    some: Any = [] if times.seconds is None else times.seconds[:5000]
    return bool(np.unique(some).size <= share * len(some))


def _named(table: Table, wanted: str) -> list[Column]:
    try:
        return [table.find(wanted, "--time-column")]
    except ValueError:
        return [table.find(part, "--time-column") for part in wanted.split(",")]


def _written(columns: list[Column]) -> list[Column]:
    """The columns that spell out the time: a whole timestamp, or a date and a clock."""
    columns = [*columns[:1], *map(_as_clock, columns, columns[1:])]
    timed = [c for c in columns if c.kind == "time"]
    clocks = [c for c in timed if c.is_like(CLOCK) or _is_dotted_clock(c)]
    dates = [c for c in columns if c not in clocks and (c in timed or c.is_like(r"(19|20)\d{6}"))]
    dates = [c for c in dates if c.is_like(DATE)]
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
    variety = [len(set(joined(group, 3000))) for group in groups]
    group = next(g for g, count in zip(groups, variety, strict=True) if 2 * count > max(variety))
    for column in columns:
        zones = {text.lower() for text in column.sample} if column.kind == "text" else set()
        follows = column.number == group[-1].number + 1
        if follows and (column.is_like("[ap]m") or (len(zones) > 1 and zones <= ZONES.keys())):
            group.append(column)
    return group


def _as_clock(before: Column, column: Column) -> Column:
    """Beside a date, numbers such as 0210 or 2.10 that rise through each day are its clock."""
    if column.kind != "number" or not column.is_like(r"[0-2]\d[0-5]\d([0-5]\d)?|[0-2]?\d\.[0-5]\d"):
        return column
    if not (before.is_like(r"(19|20)\d{6}") or (before.kind == "time" and before.is_like("[^:]*"))):
        return column
    same_day = before.texts[1:5000] == before.texts[:5000][:-1]
    steps = np.diff(pd.to_numeric(column.texts[:5000], errors="coerce"))[same_day]
    if (
        same_day.sum() < 10
        or max((steps >= 0).mean(), (steps <= 0).mean()) < 0.99
        or np.ptp(np.append(0, steps)) == 0
    ):
        return column
    if column.name and not re.search(f"{TIME_NAME.pattern}|h+r?m|ora", column.name, re.I):
        return column
    return replace(column, texts=stamps.with_colons(column.texts))


def _is_dotted_clock(column: Column) -> bool:
    return column.is_like(DOTTED) and any(
        not 0 < int(t[-5:-3]) <= 12 for t in column.sample if re.fullmatch(DOTTED, t)
    )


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
        numbers = pd.to_numeric(parts[part].texts, errors="coerce").astype(np.float64)
        return np.where((numbers >= 0) & (numbers <= PARTS[part][1]), numbers, np.nan)

    if (
        not has_date
        and "year" in parts
        and ({"month", "day"} <= parts.keys() or "yearday" in parts)
    ):
        year, full = take("year"), {"month", "day"} <= parts.keys()
        year += (year < 100) * np.where(year < 70, 2000, 1900)
        seconds += stamps.midnights(year, *((take("month"), take("day")) if full else (1, 1)))
        seconds += 0 if full else DAY * (take("yearday") - 1)
        seconds += stamps.clock_times(joined(written)) if written else 0
    elif written:
        seconds += stamps.read_times(joined(written), order)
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
