"""Open a file of any kind as a table. The size limit applies to what it unpacks to."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.arrays import Ints

from ...support import extras
from ...support.errors import ignoring_warnings
from .columns import Cells, Column, check_shape
from .decoding import decode
from .json_tables import is_json, json_table
from .log import Texts
from .table import read_table

ZIP = b"PK\x03\x04"
PARQUET = b"PAR1"
# How each kind of packed stream begins, and what opens it.
STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
MAX_SHEET_ROWS = 2**20


def unpack(data: bytes, limit: int) -> bytes:
    """What a gzip, bzip2 or xz file holds, or a zip archive of one file."""
    for start, open_stream in STREAMS.items():
        if re.match(start, data):
            with _reading_with_library("packed file"), open_stream(io.BytesIO(data)) as file:
                data = file.read(limit + 1)
            _check_unpacked(len(data), limit)
    if not data.startswith(ZIP):
        return data

    with _reading_with_library("spreadsheet or archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    _check_unpacked(sum(entry.file_size for entry in archive.infolist()), limit)
    files = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
    is_workbook = "[Content_Types].xml" in files
    if is_workbook:
        return data
    if len(files) != 1:
        raise ValueError(
            f"it is an archive of {len(files)} files; take the log out, or save it as CSV"
        )
    with _reading_with_library("archive"), archive.open(files[0]) as member:
        data = member.read(limit + 1)
        _check_unpacked(len(data), limit)
    if data.startswith(ZIP) and files[0].endswith(".xlsx"):
        return unpack(data, limit)
    return data


def open_table(
    data: bytes,
    limit: int,
    *,
    sheet: str | None,
    encoding: str | None,
    delimiter: str | None,
    header_row: int | None,
    decimal: str | None,
) -> Cells:
    """The table in an unpacked file: a workbook, Parquet, JSON or delimited text."""
    if data.startswith(ZIP):
        return _workbook_table(data, limit, sheet, header_row, decimal)
    if sheet is not None:
        raise ValueError(f"--sheet is for an xlsx file, got {sheet!r}")
    if data.startswith(PARQUET):
        return _parquet_table(data, limit)
    text, notes = decode(data, encoding)
    if delimiter is None and is_json(text):
        table = json_table(text)
    else:
        table = read_table(text, delimiter, header_row, decimal)
    return replace(table, notes=(*notes, *table.notes))


def _check_unpacked(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"it unpacks to {size:,} bytes or more; the limit is {limit:,}")


@contextmanager
def _reading_with_library(kind: str) -> Iterator[None]:
    """Report any failure as damage, since each library has errors of its own."""
    try:
        with ignoring_warnings():
            yield
    except Exception as error:
        raise ValueError(f"it is a damaged {kind} ({error}); save it as CSV") from None


def _workbook_table(
    data: bytes, limit: int, wanted: str | None, header_row: int | None, decimal: str | None
) -> Cells:
    """One sheet, read as tab-separated text. By default, the first of the longest."""
    extras.require("logs", "openpyxl")
    import openpyxl

    with _reading_with_library("spreadsheet"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    notes = []
    if wanted is None:
        lengths = {title: min(sheet.max_row or 100, 100) for title, sheet in sheets.items()}
        name = max(lengths, key=lengths.__getitem__, default="")
        if len(sheets) > 1:
            notes.append(f"Of {len(sheets)} sheets, {name!r} was read (see --sheet).")
    else:
        by_number = {str(i): title for i, title in enumerate(sheets, 1) if str(i) not in sheets}
        name = checks.choice("sheet", by_number.get(wanted, wanted), sheets)

    with _reading_with_library("spreadsheet"):
        text, n_rows = _sheet_as_text(sheets[name], limit)
    _check_unpacked(len(text), limit)
    checks.integer("a sheet's number of rows", n_rows, 0, MAX_SHEET_ROWS)
    table = read_table(text, "\t", header_row, decimal)
    _, _, about_header = table.form.rpartition(", ")
    return replace(table, form=f"sheet {name!r}, {about_header}", notes=(*notes, *table.notes))


def _sheet_as_text(sheet: Any, limit: int) -> tuple[str, int]:
    """An openpyxl sheet as text, and its number of rows. It stops just past either limit."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    sheet.reset_dimensions()  # some programs state them wrongly
    n_rows = 0
    for row in sheet.iter_rows(values_only=True):
        writer.writerow(cell.replace("\n", " ") if isinstance(cell, str) else cell for cell in row)
        n_rows += 1
        if text.tell() > limit or n_rows > MAX_SHEET_ROWS:
            break
    return text.getvalue(), n_rows


def _parquet_table(data: bytes, limit: int) -> Cells:
    extras.require("logs", "pyarrow")
    import pyarrow as pa
    from pyarrow import parquet

    with _reading_with_library("Parquet file"):
        metadata = parquet.read_metadata(pa.BufferReader(data))
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(metadata.num_columns)]
    check_shape(metadata.num_rows, metadata.num_columns)
    sizes = [max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks]
    _check_unpacked(sum(sizes), limit)
    if not metadata.num_rows:
        raise ValueError("it has a header but no readings")

    columns: list[Column] = []
    with _reading_with_library("Parquet file"):
        # As dictionaries, a long text that fills every row is held once.
        paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
        table = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=paths).read()
        while any(pa.types.is_struct(member.type) for member in table.schema):
            table = table.flatten()
        for name, values in zip(table.column_names, table.columns, strict=True):
            if not pa.types.is_nested(values.type):
                texts = np.concatenate([_arrow_texts(chunk) for chunk in values.chunks])
                columns.append(Column(len(columns) + 1, name, texts))
    return Cells(columns, "Parquet")


def _arrow_texts(values: Any) -> Texts:
    """An Arrow array as text. Durations become seconds, and times with a zone UTC."""
    import pyarrow as pa

    if pa.types.is_duration(values.type):
        seconds = values.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        values = pa.array(seconds, from_pandas=True)
    if getattr(values.type, "tz", None):
        values = values.cast(pa.timestamp(values.type.unit, "UTC"))
    encoded = values.dictionary_encode()
    try:
        distinct = [text or "" for text in encoded.dictionary.cast(pa.string()).to_pylist()]
    except pa.ArrowException:  # bytes that are no text
        distinct = [""] * len(encoded.dictionary)
    with_blank_last = np.array([*distinct, ""], object)
    codes: Ints = encoded.indices.cast(pa.int64()).fill_null(-1).to_numpy()
    return with_blank_last[codes]
