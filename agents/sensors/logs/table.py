"""Find the table in a text file: its delimiter, its header, and what each column holds."""

import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .log import MAX_ROWS
from .numbers import MISSING, NUMBER
from .timestamps import LOOKS_LIKE_TIME

SAMPLE_LINES = 300
MAX_COLUMNS = 1000
DECIMAL_COMMA = re.compile(r"\s*[-+−]?[\d.]+(,\d+(e[-+]?\d+)?)?\s*", re.I)
ONE_COLUMN = "\x1f"  # a delimiter that never occurs


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    name: str
    kind: str  # "time", "number", "text", or "" if empty
    texts: Any

    def __str__(self) -> str:
        return repr(self.name) if self.name else str(self.number)


def kind_of(text: str) -> str:
    text = text.strip()
    if text.casefold() in MISSING:
        return ""
    if LOOKS_LIKE_TIME.search(text) and len(text) < 64:
        return "time"
    return "number" if NUMBER.fullmatch(text) else "text"


def read_table(text: str, decimal: str | None) -> tuple[list[Column], str]:
    """The columns below the header, as text, and the delimiter. Blank rows are left out."""
    if (count := text.count("\n")) > MAX_ROWS:
        raise ValueError(f"it has {count:,} lines; the limit is {MAX_ROWS:,}")
    content = (line for line in re.finditer(".+", text) if line[0].strip(',;|" \t\xa0'))
    lines = list(itertools.islice(content, SAMPLE_LINES))
    if not lines:
        raise ValueError("it is empty")
    delimiter = _delimiter([line[0] for line in lines], decimal)
    rows = [_split(line[0], delimiter) for line in lines]
    body = rows[len(rows) // 3 :]
    width = max(map(len, body))
    if width > MAX_COLUMNS:
        raise ValueError(f"it has {width:,} columns; the limit is {MAX_COLUMNS:,}")
    rows = [[*row, *[""] * width][:width] for row in rows]
    cells = [[kind_of(cell) for cell in row] for row in rows]
    kinds = [_commonest(column) for column in zip(*cells[len(rows) // 3 :], strict=True)]

    first = _first_reading(rows, cells, kinds)
    header = max(reversed(rows[:first]), key=lambda row: sum(map(bool, row)), default=[""] * width)
    try:
        frame = pd.read_csv(
            io.BytesIO(text[lines[first].start() :].encode() if first < len(lines) else b""),
            sep=delimiter,
            header=None,
            names=range(width + 1),
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"its rows do not line up, counting from the first reading: {error}"
        ) from None
    table = frame.to_numpy()
    table = table[(table != "").any(axis=1)]
    if not table.size:
        raise ValueError("it has a header but no readings")
    if (extra := np.flatnonzero(table[:, -1] != "")).size:
        row = delimiter.join(table[extra[0]])
        raise ValueError(f"the row {row!r} has more than the {width} fields of the others")
    names = [name.strip().lstrip("#").strip() for name in header]
    return [Column(i + 1, names[i], kinds[i], table[:, i]) for i in range(width)], delimiter


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))


def _commonest(kinds: Any) -> str:
    return max(Counter(filter(None, kinds)).items(), key=lambda pair: pair[1], default=("", 0))[0]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    body = lines[len(lines) // 3 :]
    if decimal != "." and all(DECIMAL_COMMA.fullmatch(line) or not kind_of(line) for line in body):
        # 21,5 is one number, unless a header names two columns or the first is a clock.
        above = [line for line in lines[: len(lines) // 3] if kind_of(line.split(",")[0]) == "text"]
        named = bool(above) and len(list(filter(None, _split(above[-1], ",")))) == 2
        steps = np.diff(pd.to_numeric([line.split(",")[0] for line in body], errors="coerce"))
        counting = max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * steps.size
        if decimal == "," or not (named or counting):
            return ONE_COLUMN
    for delimiter in "\t;|,":
        if sum(len(_split(line, delimiter)) > 1 for line in body) > len(body) / 2:
            return delimiter
    return ONE_COLUMN


def _first_reading(rows: list[list[str]], cells: list[list[str]], kinds: list[str]) -> int:
    """The first row that looks like those below it."""
    if "time" in kinds or "number" in kinds:
        key = kinds.index("time" if "time" in kinds else "number")

        def fits(i: int) -> bool:
            pairs = list(zip(cells[i], kinds, strict=True))
            clean = all(cell in (kind, "") for cell, kind in pairs if kind != "text")
            # A spoilt value does not make a header of the row just above the readings.
            above = i + 1 < len(rows) and cells[i + 1][key] == kinds[key] == "time"
            return cells[i][key] == kinds[key] and (clean or above)
    else:
        # Among text alone, a header is what never comes again.
        seen = Counter(tuple(map(str.casefold, row)) for row in rows)

        def fits(i: int) -> bool:
            return seen[tuple(map(str.casefold, rows[i]))] > 1 or (
                i > 0 and max(seen.values()) == 1
            )

    return next(filter(fits, range(len(rows))), len(rows))
