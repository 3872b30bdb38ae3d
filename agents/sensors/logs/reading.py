"""Read a sensor's log, as loggers and people really save them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

# ruff: noqa: E402
from zoneinfo import ZoneInfo

import numpy as np

from token_envs import checks
from token_envs.arrays import Bools

from ...support import extras
from ...support.files import PathLike, read_bytes
from .log import Log, Texts, text_log

extras.require("logs")

from . import series, zones
from .columns import Column, unreadable
from .containers import open_table, unpack
from .delimiters import given_delimiter
from .header import counts_rows
from .json_tables import SERIES
from .missing import coded_texts, coded_values, given_codes, suspects
from .numbers import MISSING, read_numbers
from .tidy import read_tidy
from .time_columns import find_times
from .time_numbers import Times
from .timestamps import ORDERS, ZONES

MAX_BYTES = 256 * 2**20
TIDY_BYTES = 4 * 2**20  # below this, the careful path is quick enough


def read_log(
    path: PathLike,
    column: str | int | None = None,
    *,
    where: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    timezone: str | None = None,
    time_column: str | int | None = None,
    time_format: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    header_row: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read one column of readings, with its timestamps if there are any.

    The file is a text table, xlsx, JSON lines or Parquet, and may be packed. An option is needed
    only where the file is ambiguous, and the error or a note then names it.

    Args:
        path: The file.
        column: The readings' column: its name in any case, or its number from 1.
        where: "COLUMN=VALUE", or several, to keep only those rows. The value `*` keeps all.
        missing: Codes that mean no reading, such as "-127" or "-127,85".
        timezone: Where the logger's clock hung, such as "Europe/Berlin".
        time_column: The column of the times; several joined by commas; or "none".
        time_format: A `strptime` pattern; the unit of a count, such as "ms"; or "excel".
        date_order: "dmy", "mdy" or "ymd".
        delimiter: The text between columns; or "tab", "space", "fixed", "any" or "none".
        header_row: The line with the columns' names, from 1; or 0 or "none".
        decimal: "." or ",".
        encoding: A Python codec's name.
        sheet: A workbook's sheet: its name, or its number from 1.

    Returns:
        The readings' `name` and `values`, their `times` and `labels` if any, and `notes`.

    Raises:
        ValueError: If the file is ambiguous, too large or not a log.
        OSError: If it cannot be read.
        ModuleNotFoundError: Without the `logs` extra.

    Examples:
        >>> from pathlib import Path
        >>> from token_agents import read_log
        >>> lines = ["Zeit;Temp", "24.12.2025 10:00;4,5", "24.12.2025 10:05;4,7"]
        >>> _ = Path("shed.csv").write_text("\\n".join(lines))
        >>> log = read_log("shed.csv")
        >>> log.name, log.values.tolist(), float(log.times[1] - log.times[0])
        ('Temp', [4.5, 4.7], 300.0)
    """
    options = Options(
        column=column,
        where=where,
        missing=missing,
        timezone=timezone,
        time_column=time_column,
        time_format=time_format,
        date_order=date_order,
        delimiter=delimiter,
        header_row=header_row,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    with naming_the_file(path):
        data = unpacked(path)
        if options.is_plain() and len(data) > TIDY_BYTES:
            log = read_tidy(data)
            if log is not None:
                notes = [] if log.times is None else zones.clock_changes(log.times)
                return replace(log, notes=(*notes, *suspects(log.values)))
        reader = Reader(data, options)
        del data  # the table holds it all again, and a large log needs the memory
        return reader.log(reader.readings())


@contextmanager
def naming_the_file(path: PathLike) -> Iterator[None]:
    """Put the file's name before the message of any refusal."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def unpacked(path: PathLike) -> bytes:
    """A file's content, unpacked if need be."""
    return unpack(read_bytes(path, MAX_BYTES), MAX_BYTES)


@dataclass(frozen=True)
class Options:
    """The keywords of `read_log`."""

    column: str | int | None = None
    where: str | Sequence[str] | None = None
    missing: str | float | Sequence[str | float] | None = None
    timezone: str | None = None
    time_column: str | int | None = None
    time_format: str | None = None
    date_order: str | None = None
    delimiter: str | None = None
    header_row: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.date_order is not None:
            checks.choice("date order", self.date_order, list(ORDERS))
        if self.decimal is not None:
            checks.choice("decimal mark", self.decimal, [".", ","])
        if not isinstance(self.where, str | list | tuple | None):
            raise ValueError(f"where takes 'COLUMN=VALUE', or a list of them, got {self.where!r}")

    def is_plain(self) -> bool:
        """Whether no option was given."""
        return all(value is None for value in vars(self).values())

    @property
    def conditions(self) -> Sequence[str]:
        """`where`, as a list."""
        if isinstance(self.where, str):
            return [self.where]
        return self.where or []

    @property
    def header_line(self) -> int | None:
        """`header_row`, as a line's number from 1, or 0 for none."""
        text = (_as_text(self.header_row) or "").strip().lower()
        if not text:
            return None
        if text == "none":
            return 0
        if not text.isdecimal():
            raise ValueError(f"--header-row must be a line's number from 1, or none, got {text!r}")
        return int(text)


class SeveralColumns(ValueError):
    """The file was understood, but the readings have to be chosen."""


class Reader:
    """A file's table and its times, from which a column can be made a log."""

    def __init__(self, data: bytes, options: Options) -> None:
        self.options = options
        header_row = options.header_line
        zone = None if options.timezone is None else zones.zone_named(options.timezone)
        delimiter = None if options.delimiter is None else given_delimiter(options.delimiter)
        table = open_table(
            data,
            MAX_BYTES,
            sheet=_as_text(options.sheet),
            encoding=options.encoding,
            delimiter=delimiter,
            header_row=header_row,
            decimal=options.decimal,
        )
        self.table, self._condition_columns = series.select(table, options.conditions)
        self._asked_for = None
        if options.column is not None:
            self._asked_for = self.table.find(str(options.column), "--column")
        times = find_times(
            self.table,
            readings=self._asked_for,
            wanted=_as_text(options.time_column),
            pattern=_as_text(options.time_format),
            order=options.date_order,
        )
        self.times = _in_zone(times, zone)

    def readings(self) -> Column:
        """The readings' column. Empty ones, constant ones and row counters are passed over."""
        if self._asked_for:
            return self._asked_for
        untimed = [column for column in self._other_columns() if column.kind != "time"]
        filled = [column for column in untimed if (column.texts != "").any()]
        if not filled:
            raise ValueError("it has no column of readings; see --delimiter and --time-column")
        varied = [column for column in filled if _varies(column) and not _names_zones(column)]
        # A footer or a second header makes a constant column differ in a row or two.
        varied = [column for column in varied if not _is_nearly_constant(column)] or varied
        varied = [column for column in varied if not _names_lists(column)] or varied
        if not varied:
            return filled[-1]
        if len(varied) == 1:
            return varied[0]

        labels = [column for column in varied if column.kind == "text"]
        series.check_one_series(labels, self.times.seconds, None)
        raise SeveralColumns(
            f"it has several value columns ({', '.join(map(str, varied))}); pick one with --column"
        )

    def log(self, column: Column) -> Log:
        """The log of one column. A row whose timestamp cannot be read is left out."""
        if column.kind == "time":
            raise ValueError(f"column {column} holds times, not readings; see --delimiter")
        times = self.times.seconds
        notes = [*self.table.notes, *self.times.notes]
        kept_rows: slice | Bools = slice(None)
        if times is not None:
            kept_rows = np.isfinite(times)
            notes += self._check_timestamps(kept_rows)

        kept = replace(column, texts=column.texts[kept_rows])
        log = _read_values(kept, self.table.delimiter, self.options)
        values = None
        if not log.labels:
            values = np.full(len(column.texts), np.nan)
            values[kept_rows] = log.values
        others = [other for other in self._other_columns() if other is not column]
        notes += series.check_one_series(others, times, values)

        kept_times = None if times is None else times[kept_rows]
        return replace(log, times=kept_times, notes=(*notes, *log.notes))

    def _other_columns(self) -> list[Column]:
        """The columns that are no part of the time, nor of a condition."""
        taken = {column.number for column in self.times.columns} | self._condition_columns
        return [column for column in self.table.columns if column.number not in taken]

    def _check_timestamps(self, is_read: Bools) -> list[str]:
        advice = "see --time-column and --time-format"
        unread = self.times.columns[0].texts[~is_read]
        notes = unreadable(unread, is_read.size, "timestamps", "their rows left out", advice)
        if not is_read.any():
            raise ValueError(f"no timestamp can be read, such as {unread[0]!r}; {advice}")
        return notes


def _as_text(option: str | int | None) -> str | None:
    return None if option is None else str(option)


def _varies(column: Column) -> bool:
    return bool((column.texts != column.texts[0]).any()) and not counts_rows(column)


def _names_lists(column: Column) -> bool:
    """Whether it only says which list of a JSON document each record is from."""
    return column.name == SERIES and column.kind == "text"


def _names_zones(column: Column) -> bool:
    """Whether it holds the names or the offsets of time zones, which change with the seasons."""
    return column.is_like("|".join([*ZONES, r"(utc|gmt)?[-+]\d\d:\d\d"]))


def _is_nearly_constant(column: Column) -> bool:
    if column.kind != "text":
        return False
    ((usual, _),) = Counter(column.sample).most_common(1)
    n_different = sum(text.strip() != usual for text in column.texts)
    return n_different <= max(len(column.texts) / 200, 1)


def _in_zone(times: Times, zone: ZoneInfo | None) -> Times:
    """Wall-clock times as UTC if the zone is known, or else with a note of any clock change."""
    if times.seconds is not None and times.local:
        if zone:
            return replace(times, seconds=zones.in_utc(times.seconds, zone))
        known = times.seconds[np.isfinite(times.seconds)]
        return replace(times, notes=(*times.notes, *zones.clock_changes(known)))
    if zone:
        note = "The times are not a wall clock's without a zone, so --timezone changed nothing."
        return replace(times, notes=(*times.notes, note))
    return times


def _read_values(column: Column, delimiter: str, options: Options) -> Log:
    """A column as numbers or as text states, with NaN for what is missing."""
    name = column.name or "reading"
    codes = given_codes(options.missing, column.sample)
    is_code = coded_texts(column.texts, codes)
    if is_code.any():
        column = replace(column, texts=np.where(is_code, "", column.texts))
    texts = column.texts

    notes = []
    if column.kind == "text":
        absent = {text for text in set(texts) if text.strip().casefold() in MISSING}
        log = text_log(name, ["" if text in absent else text for text in texts], None)
    else:
        values = read_numbers(texts, options.decimal, delimiter)
        notes += _check_unread_values(texts[np.isnan(values)], len(texts))
        is_code = is_code | coded_values(values, codes)
        log = Log(name, np.where(is_code, np.nan, values))
        notes += suspects(log.values)
    if codes and not is_code.any():
        notes.append(f"No reading is {' or '.join(codes)}, so --missing changed nothing.")
    return replace(log, notes=tuple(notes))


def _check_unread_values(texts: Texts, total: float) -> list[str]:
    odd = [text for text in texts if text.strip().casefold() not in MISSING]
    if len(set(odd)) <= 3:  # a word that recurs, such as "offline", is the logger's way to say so
        total = np.inf
    advice = "see --missing, --where and --delimiter"
    return unreadable(odd, total, "values", "taken as missing", advice)
