"""Find the table in a text file."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import delimiters
from .columns import Cells, Column, check_shape, kind_of, unreadable
from .delimiters import ANY, FIXED, SPACES
from .header import best_header, first_reading, lined_up, names_on_two_lines, padded, under
from .log import Texts
from .surplus import check_no_decimal_commas, comma_places

SAMPLE_LINES = 300
CHUNK = 5000  # rows
# Such as "temp=" or "Temp: ", before a number.
LABEL = re.compile(r"([^\W\d][\w ]{0,30}?) ?[=:] ?(?=[-+]?\.?\d|$)")


def read_table(
    text: str, delimiter: str | None, header_row: int | None, decimal: str | None
) -> Cells:
    """The table in some text. `header_row` is a line's number from 1, or 0 for no header."""
    n_lines = text.count("\n")
    check_shape(n_lines, 1)
    if header_row is not None and header_row > n_lines:
        raise ValueError(f"--header-row must be from 0 to {n_lines:,}, got {header_row:,}")

    notes: list[str] = []
    if delimiter is None:
        text = delimiters.dot_milliseconds(text, [line[0] for line in _head(text, header_row)])
        sample = [line[0] for line in _head(text, header_row)]
        delimiter, notes = delimiters.guess_delimiter(sample, decimal)
        text = delimiters.part_prefixes(text, sample, delimiter)
    form = f"text, delimiter {delimiter!r}"
    if delimiter == ANY:
        text = text.translate(str.maketrans(",;|=", "    "))
        delimiter = SPACES
    elif delimiter == FIXED:
        text = delimiters.from_fixed(text, _lines_above(header_row))
        delimiter = "\t"

    top = _read_top(text, delimiter, header_row, n_lines)
    check_shape(n_lines, top.width)
    may_split_numbers = delimiter == "," and decimal != "."
    if may_split_numbers and top.names:
        check_no_decimal_commas(top.rows, len(top.names))
    cells, body_notes = _read_body(text, top.body_start, delimiter, top.width, may_split_numbers)
    columns = [Column(i + 1, "", cells[:, i]) for i in range(top.width)]
    table = Cells(columns, form, delimiter, (*notes, *body_notes))
    return _with_names(table, top)


class _Top(NamedTuple):
    """What the first lines of a file show.

    Attributes:
        body_start: The offset in the text of the first reading.
        width: The number of columns.
        names: Those in the header, if there is one.
        header_line: Its line's number, from 1.
        header_rows: The rows above the readings that have a cell for each of the names.
        rows: The first of the readings.
    """

    body_start: int
    width: int
    names: list[str]
    header_line: int
    header_rows: list[list[str]]
    rows: list[list[str]]


def _read_top(text: str, delimiter: str, header_row: int | None, n_lines: int) -> _Top:
    lines = _head(text, header_row)
    rows = [delimiters.cells(line[0], delimiter) for line in lines]
    [(width, _)] = Counter(map(len, rows[len(rows) // 3 :])).most_common(1)
    check_shape(n_lines, width)

    known_header_rows = 1 if header_row else 0
    candidates = [padded(row, width) for row in rows[known_header_rows:]]
    first = known_header_rows + first_reading(candidates or [[""]])
    if header_row == 0 and first == 1 and not any(map(str.isdigit, lines[-1][0])):
        first = 0  # a text state that never comes again
    if first >= len(lines):
        raise ValueError("it has a header but no readings; see --header-row and --delimiter")

    above = []
    if header_row != 0:
        above = [_names(line[0], delimiter) for line in lines[:first]]
    chosen = best_header(above, width) if above and not header_row else 0
    names = above[chosen] if above else []
    if delimiter != SPACES:  # rows may leave out their last cells
        counts = Counter(map(len, rows[first:]))
        common = [size for size, count in counts.items() if count > 0.05 * counts.total() + 1]
        width = max(width, *common, min(len(names), max(counts)))

    if names and delimiter == SPACES and not header_row:
        for i in {chosen - 1, chosen + 1} & set(range(len(above))):
            above[i] = under(lines[i][0], lines[chosen][0]) or above[i]
    header_rows = []
    if names and not header_row:
        parts = names_on_two_lines(above, chosen)
        if len(parts) > 1 or len(names) == width:
            header_rows = [row for row in above if len(row) == len(names)]
        names = [" ".join(filter(None, words)) for words in zip(*parts, strict=True)]
    header_line = text.count("\n", 0, lines[chosen].start()) + 1
    return _Top(lines[first].start(), width, names, header_line, header_rows, rows[first:])


def _with_names(table: Cells, top: _Top) -> Cells:
    """The table with its columns named by the header, and by labels in the cells."""
    columns = table.columns
    if not top.names:
        return replace(table, columns=_labelled(columns), form=f"{table.form}, no header")
    table = replace(table, form=f"{table.form}, header in line {top.header_line}")
    names = lined_up(top.names, columns, spaced=table.delimiter == SPACES)
    if names is None:
        doubt = (
            f"line {top.header_line} has {len(top.names)} names for {top.width} columns, so use "
            "their numbers: "
        )
        return replace(table, columns=_labelled(columns), doubt=doubt)
    named = []
    for column, name, place in zip(columns, names, _places(names, top.names), strict=True):
        words = [] if place is None else [row[place] for row in top.header_rows]
        named.append(replace(column, name=name, aliases=(*words, " ".join(words))))
    notes = table.notes
    if top.width > len(top.names) and table.delimiter != SPACES and any(names):
        used = [str(column.number) for column in named if column.name]
        notes += (
            f"Line {top.header_line} has {len(top.names)} names for {top.width} cells a row. They "
            f"were given to columns {used[0]} to {used[-1]}; --column also takes a number.",
        )
    return replace(table, columns=_labelled(named), notes=notes)


def _places(names: list[str], in_header: list[str]) -> Iterator[int | None]:
    """Where each column's name stood in the header."""
    if names == in_header:
        yield from range(len(names))
        return
    places = (place for place, name in enumerate(in_header) if name)
    for name in names:
        yield next(places) if name else None


def _lines_above(header_row: int | None) -> int:
    return header_row - 1 if header_row else 0


def _head(text: str, header_row: int | None) -> list[re.Match[str]]:
    """The first lines that are not blank, from the header if that is known."""
    lines = itertools.islice(re.finditer("^.*", text, re.M), _lines_above(header_row), None)
    filled = (line for line in lines if line[0].strip(',;|" \t\xa0'))
    head = list(itertools.islice(filled, SAMPLE_LINES))
    # A long block of comments would otherwise be taken for the table.
    n_comments = sum(line[0].startswith("#") for line in head)
    head += itertools.islice(filled, 20 * n_comments)
    if not head:
        raise ValueError("it is empty")
    return head


def _names(line: str, delimiter: str) -> list[str]:
    names = delimiters.words(line) if delimiter == SPACES else delimiters.cells(line, delimiter)
    return [name.strip().lstrip("#").strip() for name in names]


def _read_body(
    text: str, start: int, delimiter: str, width: int, may_split_numbers: bool
) -> tuple[Texts, list[str]]:
    """The cells from the offset `start` on, and notes. Blank rows and torn ones are left out."""
    lines = map(re.Match.group, re.compile(".+\n?").finditer(text, start))
    reader: Any = delimiters.split(lines, delimiter)
    separator = delimiter if len(delimiter) == 1 else " "
    torn_rows = []
    cut_rows = []
    chunks = []
    n_rows = 0
    try:
        # An array takes far less memory than as many lists, so the rows are read in chunks.
        for rows in iter(lambda: list(itertools.islice(reader, CHUNK)), []):
            n_rows += len(rows)
            whole_rows = []
            for row in filter(any, rows):
                if len(row) == width:
                    whole_rows.append(row)
                elif delimiter != SPACES and _is_whole(row, width, may_split_numbers):
                    whole_rows.append(padded(row, width))
                    if len(row) > width:
                        cut_rows.append(row)
                else:
                    torn_rows.append(separator.join(row))
            if whole_rows:
                chunks.append(np.array(whole_rows, object))
    except csv.Error as error:
        raise ValueError(
            f"a quotation mark is not closed, or a cell is too long ({error})"
        ) from None

    advice = f"the others have {width} fields. See --delimiter"
    if delimiter == SPACES:
        advice += ", which takes 'fixed' for aligned columns and ' ' for single spaces"
    notes = unreadable(torn_rows, n_rows, "rows", "left out", advice)
    if cut_rows:
        example = separator.join(cut_rows[0])[:200]
        notes.append(
            f"Rows with over {width} cells: {len(cut_rows):,}, such as {example!r}; the cells at "
            "their ends were left out."
        )
    if not chunks:
        raise ValueError("it has a header but no readings")
    n_quoted_lines = reader.line_num - n_rows
    if n_quoted_lines:
        notes.append(f"Lines inside quotation marks, which are no rows: {n_quoted_lines:,}.")
    return np.concatenate(chunks), notes


def _is_whole(row: list[str], width: int, may_split_numbers: bool) -> bool:
    """A row may be short, or end in a remark. One that runs on into another has more numbers."""
    if len(row) <= width:
        return True
    if may_split_numbers and not any(row[width:]) and comma_places(row):
        return False  # a decimal comma may have pushed an empty cell out
    kinds = list(map(kind_of, row))
    ends_in_remark = set(kinds[width:]) <= {"text", ""}
    has_second_time = "time" in kinds[max(width - 1, 1) :]
    return ends_in_remark and not has_second_time


def _labelled(columns: list[Column]) -> list[Column]:
    """Cells such as "temp=21.5", or a column of "Temp:" before the numbers, give the name."""
    labelled = []
    label = ""
    for column in columns:
        match = LABEL.match(column.sample[0]) if column.kind == "text" else None
        if match and column.is_like(rf"{re.escape(match[0])}.*"):
            texts = [text.strip().removeprefix(match[0]) for text in column.texts]
            column = replace(column, texts=np.array(texts, object))
            label = match[1]
        if column.kind and label:  # an emptied column passes its label on
            column = replace(column, name=column.name or label)
            label = ""
        labelled.append(column)
    return labelled
