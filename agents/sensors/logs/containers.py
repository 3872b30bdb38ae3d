"""Open a file of any kind as a table. The size limit applies to what it unpacks to."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from token_envs import checks

from ...support import extras
from .columns import Column, Table, check_shape, unreadable
from .decoding import decode
from .table import read_table

ZIP, PARQUET = b"PK\x03\x04", b"PAR1"
STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}


def unpack(data: bytes, limit: int) -> bytes:
    """What a gzip, bzip2 or xz file holds, or a zip archive of one file."""
    for mark, module in STREAMS.items():
        if data.startswith(mark):
            with _library("packed file"), module.open(io.BytesIO(data)) as file:
                data = file.read(limit + 1)
            _check_unpacked(len(data), limit)
    if not data.startswith(ZIP):
        return data
    with _library("spreadsheet or archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    _check_unpacked(sum(entry.file_size for entry in archive.infolist()), limit)
    files = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
    if "[Content_Types].xml" in files:
        return data
    if len(files) != 1:
        raise ValueError(
            f"it is an archive of {len(files)} files; take the log out, or save it as CSV"
        )
    with _library("archive"), archive.open(files[0]) as member:
        _check_unpacked(len(data := member.read(limit + 1)), limit)
    return unpack(data, limit) if data.startswith(ZIP) and files[0].endswith(".xlsx") else data


def open_table(
    data: bytes,
    limit: int,
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
    header_row: int | None,
    decimal: str | None,
) -> Table:
    if data.startswith(ZIP):
        text, name, notes = _sheet_as_text(data, sheet, limit)
        table = read_table(text, "\t", header_row, decimal)
        table = replace(table, form=f"sheet {name!r}, {table.form.rpartition(', ')[2]}")
    elif sheet is not None:
        raise ValueError(f"--sheet is for an xlsx file, got {sheet!r}")
    elif data.startswith(PARQUET):
        return _parquet(data, limit)
    else:
        text, notes = decode(data, encoding)
        is_json = delimiter is None and re.match(r'\s*(\[\s*)?\{\s*"', text)
        table = _json(text) if is_json else read_table(text, delimiter, header_row, decimal)
    return replace(table, notes=(*notes, *table.notes))


def _check_unpacked(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"it unpacks to {size:,} bytes or more; the limit is {limit:,}")


@contextmanager
def _library(kind: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(f"it is a damaged {kind} ({error}); save it as CSV") from None


def _sheet_as_text(data: bytes, wanted: str | None, limit: int) -> tuple[str, str, list[str]]:
    extras.require("logs", "openpyxl")
    import openpyxl

    with _library("spreadsheet"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is None:
        name = max(sheets, key=lambda title: min(sheets[title].max_row or 100, 100), default="")
    else:
        numbers = {str(i): title for i, title in enumerate(sheets, 1) if str(i) not in sheets}
        name = checks.choice("sheet", numbers.get(wanted, wanted), sheets)
    text, count = io.StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    with _library("spreadsheet"):
        sheets[name].reset_dimensions()  # some programs state them wrongly
        for count, row in enumerate(sheets[name].iter_rows(values_only=True), 1):
            writer.writerow(
                cell.replace("\n", " ") if isinstance(cell, str) else cell for cell in row
            )
            if text.tell() > limit or count > 2**20:
                break
    _check_unpacked(text.tell(), limit)
    checks.integer("a sheet's number of rows", count, 0, 2**20)
    note = f"Of {len(sheets)} sheets, {name!r} was read (see --sheet)."
    return text.getvalue(), name, [note] * (wanted is None and len(sheets) > 1)


def _parquet(data: bytes, limit: int) -> Table:
    extras.require("logs", "pyarrow")
    import pyarrow as pa
    from pyarrow import parquet

    with _library("Parquet file"):
        about = parquet.read_metadata(pa.BufferReader(data))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        parts = [group.column(i) for group in groups for i in range(about.num_columns)]
    check_shape(about.num_rows, about.num_columns)
    _check_unpacked(sum(max(p.total_uncompressed_size, 8 * p.num_values) for p in parts), limit)
    if not about.num_rows:
        raise ValueError("it has a header but no readings")
    columns = list[Column]()
    with _library("Parquet file"):
        # As dictionaries, a long text that fills every row is held once.
        paths = [about.schema.column(i).path for i in range(about.num_columns)]
        table = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=paths).read()
        while any(pa.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        for name, values in zip(table.column_names, table.columns, strict=True):
            if not pa.types.is_nested(values.type):
                texts = np.concatenate([_texts(chunk) for chunk in values.chunks])
                columns.append(Column(len(columns) + 1, name, texts))
    return Table(columns, "Parquet")


def _texts(values: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_duration(values.type):
        values = values.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        values = pa.array(values, from_pandas=True)
    if getattr(values.type, "tz", None):
        values = values.cast(pa.timestamp(values.type.unit, "UTC"))
    coded = values.dictionary_encode()
    try:
        distinct = [text or "" for text in coded.dictionary.cast(pa.string()).to_pylist()]
    except pa.ArrowException:  # bytes that are no text
        distinct = [""] * len(coded.dictionary)
    return np.array([*distinct, ""], object)[
        coded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    ]


def _json(text: str) -> Table:
    """One object to a line, or an array of them. Nested names are joined by dots."""
    parse = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
    check_shape(text.count("\n"), 1)
    cells, bad, count = dict[str, dict[int, str]](), [], 0
    is_array = text.lstrip().startswith("[")
    try:
        items = parse(text) if is_array else map(re.Match.group, re.finditer(r"\S.*", text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON ({error})") from None
    for item in items:
        try:
            record = list(_flat(item if is_array else parse(item)))
        except (ValueError, RecursionError, AttributeError):
            bad.append(str(item))
            continue
        for name, value in record:
            cells.setdefault(name, {})[count] = value
        check_shape(count := count + 1, len(cells))
    advice = "JSON needs one object to a line, or an array of objects"
    notes = unreadable(bad, count + len(bad), "lines", "left out", advice)
    if not cells:
        raise ValueError(f"it has no readings; {advice}")
    columns = []
    for number, (name, values) in enumerate(cells.items(), 1):
        texts = np.full(count, "", object)
        texts[list(values)] = list(values.values())
        columns.append(Column(number, name, texts, (name.rpartition(".")[2],)))
    return Table(columns, "JSON", notes=tuple(notes))


def _flat(record: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, dict | list):
            inner = value if isinstance(value, dict) else dict(enumerate(value[:16]))
            yield from _flat(inner, f"{prefix}{name}.")
        elif value is not None:
            yield f"{prefix}{name}", str(value)
