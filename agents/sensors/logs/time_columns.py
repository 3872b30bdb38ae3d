"""Find the columns that hold a log's times, and read them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from . import timestamps as stamps
from .columns import Cells, Column
from .time_numbers import TIME_NAME, Times, joined, numeric_times, times_by_format
from .time_parts import TimeParts
from .timestamps import DAY, MONTH, ZONES

DATE = r"(?:19|20)\d{6}|(?:[^:]*[-/. ][^:]*?)(?:[ T]0?0:00?(?::00?(?:\.0+)?)?)?"
CLOCK = r"\d\d?:\d[\d:.,]* ?[a-z.]*(?:[-+][\d:]+)?"
DOTTED = r"(?:[01]?\d|2[0-4])[.-][0-5]\d[.-][0-5]\d"
COMPACT_DATE = r"(19|20)\d{6}"
CLOCK_WITHOUT_COLONS = r"[0-2]\d[0-5]\d([0-5]\d)?|[0-2]?\d\.[0-5]\d"
SAMPLE_ROWS = 5000


def find_times(
    table: Cells,
    *,
    readings: Column | None,
    wanted: str | None,
    pattern: str | None,
    order: str | None,
) -> Times:
    """The times of a table's rows.

    Args:
        table: The table.
        readings: A column that is known to be no part of them.
        wanted: The names of their columns, or "none".
        pattern: Their format.
        order: That of day, month and year.
    """
    if wanted is not None and wanted.strip().lower() == "none":
        return Times(None)
    given = [] if wanted is None else _named(table, wanted)
    columns = given or [column for column in table.columns if column is not readings]
    if pattern is not None:
        named_as_time = [column for column in columns if TIME_NAME.search(column.name)]
        chosen = given or _written(columns) or named_as_time[:1] or columns[:1]
        return times_by_format(chosen, pattern, table.delimiter)

    times = _assembled(columns, order, bool(given))
    # A version number or a duration looks like a time, but hardly changes.
    is_doubtful = times is None or (not given and _has_few_values(times, 0.05))
    if is_doubtful and len(table.columns) > 1:
        for column in columns:
            counted = numeric_times(column, table.delimiter, bool(given))
            if counted and (times is None or not _has_few_values(counted, 0.05)):
                times = counted
                break

    times = times or Times(None)
    if times.seconds is None:
        if given:
            raise ValueError(
                f"the times in {', '.join(map(str, given))}, such as {joined(given)[0]!r}, are in "
                "no known form; give --time-format, such as '%Y-%m-%d %H:%M' or ms"
            )
    elif _has_few_values(times, 0.5) and not np.nansum(times.seconds % DAY):
        note = "Dates repeat, with no time of day. If a column has it, see --time-column."
        return replace(times, notes=(*times.notes, note))
    return times


def _has_few_values(times: Times, share: float) -> bool:
    """Whether the distinct times are at most this share of the first rows."""
    if times.seconds is None:
        return True
    first_rows = times.seconds[:SAMPLE_ROWS]
    return bool(np.unique(first_rows).size <= share * first_rows.size)


def _named(table: Cells, wanted: str) -> list[Column]:
    """One column by its name, or else several that are joined by commas."""
    try:
        return [table.find(wanted, "--time-column")]
    except ValueError:
        return [table.find(part, "--time-column") for part in wanted.split(",")]


def _assembled(columns: list[Column], order: str | None, were_given: bool) -> Times | None:
    """Times that are spelled out, or spread over columns of whole numbers, or some of each."""
    written = _written(columns)
    parts = TimeParts(columns, were_given)
    clock_is_written = any(not each.is_like(DATE) or _is_dotted_clock(each) for each in written)
    date_is_written = bool(written) and not _is_clock(written[0])
    if date_is_written and len(written) > 1 and written[0].is_like(".*:.*"):
        written[0] = _without_midnight(written[0])
    if not written and parts.has_clock:
        written = [column for column in columns if column.is_like(COMPACT_DATE)][:1]
        date_is_written = bool(written)

    if parts.has_date and not date_is_written:
        seconds = parts.midnights()
        if written:
            seconds += stamps.clock_times(joined(written))
    elif written:
        seconds = stamps.read_times(joined(written), order)
        if not date_is_written:
            return Times(seconds, tuple(written))
    else:
        return None
    if parts.has_clock and not clock_is_written:
        seconds += parts.clock()

    example = " ".join(column.sample[len(column.sample) // 2] for column in written)
    return Times(seconds, (*written, *parts.used), local=not stamps.has_zone(example))


def _written(columns: list[Column]) -> list[Column]:
    """The columns that spell out the time: a whole timestamp, or a date and a clock."""
    columns = [*columns[:1], *map(_as_clock, columns, columns[1:])]
    timed = [column for column in columns if column.kind == "time"]
    clocks = [column for column in timed if _is_clock(column)]
    groups = [[column] for column in timed]
    if clocks:
        groups.insert(0, [*_date_columns(columns, clocks), clocks[0]])
    if not groups:
        return []

    # The start of a query or a date alone says less than another column may.
    variety = [len(set(joined(group, 3000))) for group in groups]
    group = next(each for each, n in zip(groups, variety, strict=True) if 2 * n > max(variety))
    for column in columns:
        if column.number == group[-1].number + 1 and _qualifies_a_clock(column):
            group.append(column)
    return group


def _date_columns(columns: list[Column], clocks: list[Column]) -> list[Column]:
    """The date that goes with the first clock: in one column, or as in 19 Aug 2023."""
    near = [column for column in columns if -4 <= column.number - clocks[0].number <= 2]
    months = [column for column in near if column.is_like(rf"{MONTH}\.?")]
    if months:
        month = months[0]
        neighbours = [column for column in near if abs(column.number - month.number) == 1]
        days = [column for column in neighbours if column.is_like(r"\d\d?\W?")]
        years = [column for column in near if column.is_like(r"(19|20)\d\d")]
        return [*days[-1:], month, *years[:1]]
    for column in columns:
        may_be_date = column.kind == "time" or column.is_like(COMPACT_DATE)
        if may_be_date and column not in clocks and column.is_like(DATE):
            return [column]
    return []


def _qualifies_a_clock(column: Column) -> bool:
    """Whether it holds AM and PM, or the names of more than one zone."""
    words = {text.lower() for text in column.sample}
    if column.is_like(r"[ap]\.?m\.?") or words == {"a", "p"}:
        return True
    return column.kind == "text" and len(words) > 1 and words <= ZONES.keys()


def _as_clock(before: Column, column: Column) -> Column:
    """Beside a date, numbers such as 0210 or 2.10 that rise through each day are its clock."""
    if column.kind != "number" or not column.is_like(CLOCK_WITHOUT_COLONS):
        return column
    is_date_alone = before.kind == "time" and before.is_like("[^:]*")
    if not (is_date_alone or before.is_like(COMPACT_DATE)):
        return column
    if column.name and not re.search(f"{TIME_NAME.pattern}|h+r?m|ora", column.name, re.I):
        return column

    days = before.texts[:SAMPLE_ROWS]
    numbers = pd.to_numeric(column.texts[:SAMPLE_ROWS], errors="coerce")
    steps = np.diff(numbers)[days[1:] == days[:-1]]  # within a day
    if steps.size < 10 or not steps.any():
        return column
    if max((steps >= 0).mean(), (steps <= 0).mean()) < 0.99:
        return column
    return replace(column, texts=stamps.with_colons(column.texts))


def _without_midnight(dates: Column) -> Column:
    """Spreadsheets write a date with the time 0:00, even if another column has the clock."""
    texts = [re.sub(r"[ T]0?0:0.*", "", text) for text in dates.texts]
    return replace(dates, texts=np.array(texts, object))


def _is_clock(column: Column) -> bool:
    return column.is_like(CLOCK) or _is_dotted_clock(column)


def _is_dotted_clock(column: Column) -> bool:
    """Whether it is like 14.30.00, with a middle part that no month could be."""
    if not column.is_like(DOTTED):
        return False
    middles = [int(text[-5:-3]) for text in column.sample if re.fullmatch(DOTTED, text)]
    return any(not 1 <= middle <= 12 for middle in middles)
