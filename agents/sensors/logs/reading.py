"""Read a sensor's log, as loggers and people really save them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from token_envs import checks

from ...support import extras
from ...support.files import PathLike, read_bytes
from .log import Log, text_log

extras.require("logs")

from . import missing as codes  # noqa: E402
from . import series, zones  # noqa: E402
from .columns import Column, Table, unreadable  # noqa: E402
from .containers import open_table, unpack  # noqa: E402
from .delimiters import given_delimiter  # noqa: E402
from .header import counts_rows  # noqa: E402
from .numbers import MISSING, read_numbers  # noqa: E402
from .tidy import read_tidy  # noqa: E402
from .time_columns import find_times  # noqa: E402
from .time_numbers import Times  # noqa: E402
from .timestamps import ORDERS  # noqa: E402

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
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    with blaming(path):
        data = unpacked(path)
        if options.is_plain() and len(data) > TIDY_BYTES and (log := read_tidy(data)):
            notes = [] if log.times is None else zones.clock_changes(log.times)
            return replace(log, notes=(*notes, *codes.suspects(log.values)))
        reader = Reader(data, options)
        del data
        return reader.log(reader.readings())


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def unpacked(path: PathLike) -> bytes:
    return unpack(read_bytes(path, MAX_BYTES), MAX_BYTES)


@dataclass(frozen=True)
class Options:
    """The keywords of `read_log`."""

    column: str | int | None = None
    where: str | Sequence[str] | None = None
    missing: Any = None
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
        return all(value is None for value in vars(self).values())

    def text(self, name: str) -> str | None:
        return None if (value := getattr(self, name)) is None else str(value)


class SeveralColumns(ValueError):
    """The file was understood, but the readings have to be chosen."""


class Reader:
    """A file's table and its times, from which a column can be made a log."""

    def __init__(self, data: bytes, options: Options) -> None:
        self.options, row = options, (options.text("header_row") or "").strip().lower()
        if row not in ("", "none") and not row.isdecimal():
            raise ValueError(f"--header-row must be a line's number from 1, or none, got {row!r}")
        zone = None if options.timezone is None else zones.zone_named(options.timezone)
        table = open_table(
            data,
            MAX_BYTES,
            options.text("sheet"),
            options.encoding,
            None if options.delimiter is None else given_delimiter(options.delimiter),
            int(row.replace("none", "0")) if row else None,
            options.decimal,
        )
        where = [options.where] if isinstance(options.where, str) else options.where or ()
        self.table, self._settled = series.select(table, where)
        column = options.text("column")
        self._asked = None if column is None else self.table.find(column, "--column")
        formats = options.text("time_column"), options.text("time_format"), options.date_order
        self.times = _zoned(find_times(self.table, self._asked, *formats), zone)

    def others(self) -> list[Column]:
        """The columns that are no part of the time, nor of a condition."""
        taken = {column.number for column in self.times.columns} | self._settled
        return [column for column in self.table.columns if column.number not in taken]

    def readings(self) -> Column:
        """Columns that are empty, constant or a row counter are not in question."""
        if self._asked:
            return self._asked
        filled = [c for c in self.others() if c.kind != "time" and (c.texts != "").any()]
        varied = [c for c in filled if (c.texts != c.texts[0]).any() and not counts_rows(c)]
        # A footer or a second header makes a constant column differ in a row or two.
        varied = [c for c in varied if not _is_nearly_constant(c)] or varied
        if len(varied) == 1 or (filled and not varied):
            return (varied or filled)[-1]
        if not filled:
            raise ValueError("it has no column of readings; see --delimiter and --time-column")
        series.check_one_series([c for c in varied if c.kind == "text"], self.times.seconds, None)
        raise SeveralColumns(
            f"it has several value columns ({', '.join(map(str, varied))}); pick one with --column"
        )

    def log(self, column: Column) -> Log:
        if column.kind == "time":
            raise ValueError(f"column {column} holds times, not readings; see --delimiter")
        times, notes = self.times.seconds, [*self.table.notes, *self.times.notes]
        dated: Any = slice(None) if times is None else np.isfinite(times)
        if times is not None:
            bad, advice = self.times.columns[0].texts[~dated], "see --time-column and --time-format"
            notes += unreadable(bad, times.size, "timestamps", "their rows left out", advice)
            if not dated.any():
                raise ValueError(f"no timestamp can be read, such as {bad[0]!r}; {advice}")
        log = _values(replace(column, texts=column.texts[dated]), self.table, self.options)
        values = np.full(len(column.texts), np.nan)
        values[dated] = log.values
        others = [other for other in self.others() if other is not column]
        notes += series.check_one_series(others, times, None if log.labels else values)
        return replace(
            log, times=None if times is None else times[dated], notes=(*notes, *log.notes)
        )


def _is_nearly_constant(column: Column) -> bool:
    return (
        column.kind == "text"
        and (column.texts != column.sample[0]).sum() <= len(column.texts) / 200
    )


def _zoned(times: Times, zone: Any) -> Times:
    if times.seconds is not None and times.local:
        if zone:
            return replace(times, seconds=zones.in_utc(times.seconds, zone))
        known = times.seconds[np.isfinite(times.seconds)]
        return replace(times, notes=(*times.notes, *zones.clock_changes(known)))
    unused = "The times are not a wall clock's without a zone, so --timezone changed nothing."
    return replace(times, notes=(*times.notes, unused)) if zone else times


def _values(column: Column, table: Table, options: Options) -> Log:
    given, name = codes.given_codes(options.missing, column.sample), column.name or "reading"
    coded = codes.coded_texts(column.texts, given)
    column = replace(column, texts=np.where(coded, "", column.texts)) if coded.any() else column
    texts, notes = column.texts, list[str]()
    if column.kind == "text":
        absent = {text for text in set(texts) if text.strip().casefold() in MISSING}
        log = text_log(name, ["" if text in absent else text for text in texts], None)
    else:
        values = read_numbers(texts, options.decimal, table.delimiter)
        odd = [text for text in texts[np.isnan(values)] if text.strip().casefold() not in MISSING]
        # A few words that recur, such as "offline", are the logger's way to say missing.
        total = np.inf if len(set(odd)) <= 3 else len(texts)
        advice = "see --missing, --where and --delimiter"
        notes += unreadable(odd, total, "values", "taken as missing", advice)
        coded = coded | codes.coded_values(values, given)
        log = Log(name, np.where(coded, np.nan, values))
        notes += codes.suspects(log.values)
    if given and not coded.any():
        notes.append(f"No reading is {' or '.join(given)}, so --missing changed nothing.")
    return replace(log, notes=tuple(notes))
