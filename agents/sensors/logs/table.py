"""Find the table in a text file."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from . import delimiters
from .columns import Column, Table, check_shape, kind_of, unreadable
from .delimiters import ANY, FIXED, SPACES
from .header import best_header, first_reading, lined_up

SAMPLE_LINES, CHUNK = 300, 5000
LABEL = re.compile(r"([^\W\d][\w ]{0,30}?) ?[=:] ?(?=[-+]?\.?\d|$)")


def read_table(
    text: str, delimiter: str | None, header_row: int | None, decimal: str | None
) -> Table:
    """`header_row` is a line's number from 1, or 0 if there is no header."""
    check_shape(count := text.count("\n"), 1)
    if (header_row or 0) > count:
        raise ValueError(f"--header-row must be from 0 to {count:,}, got {header_row:,}")
    notes = list[str]()
    if delimiter is None:
        text = delimiters.dot_milliseconds(text, [line[0] for line in _head(text, header_row)])
        sample = [line[0] for line in _head(text, header_row)]
        delimiter, notes = delimiters.guess_delimiter(sample, decimal)
        text = delimiters.part_prefixes(text, sample, delimiter)
    form = f"text, delimiter {delimiter!r}"
    if delimiter == ANY:
        text, delimiter = text.translate(str.maketrans(",;|=", "    ")), SPACES
    if delimiter == FIXED:
        text, delimiter = delimiters.from_fixed(text, max((header_row or 0) - 1, 0)), "\t"
    lines, spaced = _head(text, header_row), delimiter == SPACES
    rows = [delimiters.cells(line[0], delimiter) for line in lines]
    width = Counter(map(len, rows[len(rows) // 3 :])).most_common(1)[0][0]
    check_shape(count, width)
    given = int(bool(header_row))
    first = given + first_reading([[*row, *[""] * width][:width] for row in rows[given:]] or [[""]])
    if header_row == 0 and first == 1 and not any(map(str.isdigit, lines[-1][0])):
        first = 0  # a text state that never comes again
    if first >= len(lines):
        raise ValueError("it has a header but no readings; see --header-row and --delimiter")

    above = [_names(line[0], delimiter) for line in lines[:first]] * (header_row != 0)
    chosen = best_header(above, width) if above and not given else 0
    names = above[chosen] if above else []
    if not spaced:  # rows may leave out their last cells
        widths = Counter(map(len, rows[first:]))
        common = [size for size, times in widths.items() if times > 0.05 * widths.total() + 1]
        width = max(width, *common, min(len(names), max(widths)))
    check_shape(count, width)
    cells, more = _body(text, lines[first].start(), delimiter, width)
    columns = [Column(i + 1, "", cells[:, i]) for i in range(width)]
    if not names:
        return Table(_labelled(columns), f"{form}, no header", delimiter, (*notes, *more))
    line = text.count("\n", 0, lines[chosen].start()) + 1
    table = Table(columns, f"{form}, header in line {line}", delimiter, (*notes, *more))
    if (placed := lined_up(names, columns, spaced)) is None:
        doubt = f"line {line} has {len(names)} names for {width} columns, so use their numbers: "
        return replace(table, columns=_labelled(columns), doubt=doubt)
    others = [row for row in above if len(row) == width == len(names) and not given]
    named = [
        replace(column, name=name, aliases=tuple(row[i] for row in others))
        for i, (column, name) in enumerate(zip(columns, placed, strict=True))
    ]
    return replace(table, columns=_labelled(named))


def _head(text: str, header_row: int | None) -> list[re.Match[str]]:
    """The first lines that are not blank, from the header if that is known."""
    lines = itertools.islice(re.finditer("^.*", text, re.M), max((header_row or 0) - 1, 0), None)
    filled = (line for line in lines if line[0].strip(',;|" \t\xa0'))
    head = list(itertools.islice(filled, SAMPLE_LINES))
    # A long block of comments would otherwise be taken for the table.
    comments = sum(line[0].startswith("#") for line in head)
    if not (head := head + list(itertools.islice(filled, 20 * comments))):
        raise ValueError("it is empty")
    return head


def _names(line: str, delimiter: str) -> list[str]:
    found = delimiters.words(line) if delimiter == SPACES else delimiters.cells(line, delimiter)
    return [name.strip().lstrip("#").strip() for name in found]


def _body(text: str, start: int, delimiter: str, width: int) -> tuple[Any, list[str]]:
    """The cells from `start` on. Blank rows and torn ones are left out."""
    lines = map(re.Match.group, re.compile(".+\n?").finditer(text, start))
    reader: Any = delimiters.split(lines, delimiter)
    torn, chunks, total = list[str](), [], 0

    def whole() -> Iterator[list[str]]:
        nonlocal total
        for total, row in enumerate(reader, 1):  # noqa: B007
            if not any(row):
                continue
            if len(row) == width:
                yield row
            elif delimiter != SPACES and _is_whole(row, width):
                yield [*row, *[""] * (width - len(row))][:width]
            else:
                torn.append((delimiter if len(delimiter) == 1 else " ").join(row))

    try:
        rows = whole()
        while chunk := list(itertools.islice(rows, CHUNK)):
            chunks.append(np.array(chunk, object))
    except csv.Error as error:
        raise ValueError(
            f"a quotation mark is not closed, or a cell is too long ({error})"
        ) from None
    advice = f"the others have {width} fields. See --delimiter" + (
        ", which takes 'fixed' for aligned columns and ' ' for single spaces"
        * (delimiter == SPACES)
    )
    notes = unreadable(torn, total, "rows", "left out", advice)
    if not chunks:
        raise ValueError("it has a header but no readings")
    if swallowed := reader.line_num - total:
        notes.append(f"Lines inside quotation marks, which are no rows: {swallowed:,}.")
    return np.concatenate(chunks), notes


def _is_whole(row: list[str], width: int) -> bool:
    """A row may be short, or end in a remark. One that runs on into another has more numbers."""
    kinds = list(map(kind_of, row)) if len(row) > width else []
    return set(kinds[width:]) <= {"text", ""} and "time" not in kinds[max(width - 1, 1) :]


def _labelled(columns: list[Column]) -> list[Column]:
    """Cells such as "temp=21.5", or a column of "Temp:" before the numbers, give the name."""
    found, pending = [], ""
    for column in columns:
        match = LABEL.match(column.sample[0]) if column.kind == "text" else None
        if match and column.is_like(rf"{re.escape(match[0])}.*"):
            texts = np.array([text.strip().removeprefix(match[0]) for text in column.texts], object)
            column, pending = replace(column, texts=texts), match[1]
        if column.kind:
            column, pending = (
                replace(column, name=column.name or pending) if pending else column,
                "",
            )
        found.append(column)
    return found
