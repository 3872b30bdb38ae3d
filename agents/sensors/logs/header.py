"""Tell a table's first reading from what stands above it, and name its columns."""

import re
from collections import Counter
from itertools import pairwise

from .columns import Column, commonest_kind, kind_of
from .time_numbers import TIME_NAME

Rows = list[list[str]]

TITLE_ROWS, TITLE_DATES = 30, 5
UNIT = re.compile(
    r"[(\[].*[)\]]|.?%|°.*|deg ?\w*|\w{1,3}/\w{1,3}\d?|[mkh]?(pa|wh?|v|a|m)|m?bar|volts?|pp[mb]|"
    r"lux|avg|smp|tot|rn|yr|mo|dy",
    re.I,
)
COUNTER_NAME = re.compile(
    r"#?|.*(id|index|idx|no\.?|nr\.?|num|number|row|record|sample|seq|count)|[inx]", re.I
)
# Where spaces part the columns, these go on from the cell before.
SEQUEL = r"\d\d?:\d\d.*|[ap]m|utc|gmt|[a-z]{1,2}[sd]?t|[-+]\d\d:?00"


def first_reading(rows: Rows) -> int:
    """The first of these rows, all of one width, that looks like those below it."""
    kinds = [commonest_kind(column) for column in zip(*rows[len(rows) // 3 :], strict=True)]
    if "time" not in kinds and "number" not in kinds:
        # Among text alone, a header is what never comes again.
        folded = [tuple(map(str.casefold, row)) for row in rows]
        seen = Counter(folded)
        return next((i for i, row in enumerate(folded) if seen[row] > 1), 1)
    cells = [list(map(kind_of, row)) for row in rows]
    key = kinds.index("time" if "time" in kinds else "number")

    def fits(i: int) -> bool:
        pairs = zip(cells[i], kinds, strict=True)
        clean = all(cell in (kind, "") for cell, kind in pairs if kind != "text")
        # A spoilt value does not make a header of the row just above the readings.
        above = i + 1 < len(rows) and cells[i + 1][key] == kinds[key] == "time"
        return cells[i][key] == kinds[key] and (clean or above)

    fitting = list(filter(fits, range(len(rows))))
    for i, row in enumerate(rows[:TITLE_ROWS]):  # a title may hold a date, and so seem to fit
        before = [j for j in fitting if j < i]
        if (
            set(cells[i]) <= {"text", ""}
            and len(set(row) - {""}) > 1
            and len(before) <= TITLE_DATES
        ):
            bare = all(sum(map(bool, rows[j])) == 1 for j in before)
            if bare or TIME_NAME.search(row[key]):
                fitting = fitting[len(before) :]
    return fitting[0] if fitting else len(rows)


def best_header(above: Rows, width: int) -> int:
    """The row with the most names. Titles have other widths, and units or formats are no names."""

    def merit(i: int) -> tuple[bool, int, bool, int]:
        row = above[i]
        names = {cell for cell in row if kind_of(cell) == "text"}
        units = sum(bool(UNIT.fullmatch(name)) for name in names)
        score = 2 * len(names) - units + len(set(row) - names - {""})
        fits = width - 1 <= len(row) and not any(row[width + 1 :])
        return fits, min(score, 2 * width), any(map(TIME_NAME.search, names)), i

    return max(range(len(above)), key=merit)


def lined_up(names: list[str], columns: list[Column], spaced: bool) -> list[str] | None:
    """A name for each column, or None if it is not clear which belongs to which."""
    width = len(columns)
    if spaced and len(names) < width:
        own = [c for c in columns if c.number == 1 or not (c.is_like(SEQUEL) or _is_unit(c))]
        if len(own) == len(names):
            given = dict(zip(own, names, strict=True))
            return [given.get(column, "") for column in columns]
    padded, short = [*names, *[""] * width][:width], width - len(names)
    if spaced and short < 0:
        return None
    if short <= 0 or not any(column.kind for column in columns[len(names) :]):
        return padded
    shifted = [""] * short + names
    for layout in (padded, shifted):
        pairs = zip(layout, columns, strict=True)
        if any(TIME_NAME.search(name) and _holds_times(column) for name, column in pairs):
            return None if spaced and layout is padded else layout
    if counts_rows(columns[0]) and COUNTER_NAME.fullmatch(names[0]):
        return padded
    return shifted if short == 1 and counts_rows(columns[0]) else None


def counts_rows(column: Column) -> bool:
    head = [text.strip() for text in column.texts[:100]]
    if not all(text.isdecimal() and len(text) < 20 for text in head):
        return False
    return {int(b) - int(a) for a, b in pairwise(head)} in ({1}, {-1})


def _holds_times(column: Column) -> bool:
    return column.kind == "time" or column.is_like(r"\d{10,19}(\.\d*)?")


def _is_unit(column: Column) -> bool:
    return column.kind == "text" and len(set(column.sample)) == 1 and len(column.sample[0]) < 5
