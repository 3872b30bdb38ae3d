"""Tell a table's first reading from what stands above it, and name its columns."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise

from .columns import Column, commonest_kind, kind_of
from .time_numbers import ELAPSED, TIME_NAME
from .time_parts import TimeParts

Rows = list[list[str]]

MAX_TITLE_ROWS = 30
MAX_TITLE_DATES = 5
UNIT = re.compile(
    r"[(\[].*[)\]]|.?%|°.*|deg ?\w*|\w{1,3}/\w{1,3}\d?|[mkh]?(pa|wh?|v|a|m)|m?bar|volts?|pp[mb]|"
    r"lux|avg|smp|tot|rn|yr|mo|dy",
    re.I,
)
COUNTER_NAME = re.compile(
    r"#?|.*(id|index|idx|no\.?|nr\.?|num|number|row|record|sample|seq|count)|[inx]", re.I
)
# Where spaces part the columns, these go on from the cell before.
SEQUEL = r"\d\d?:\d.*|[ap]\.?m?\.?|utc|gmt|[a-z]{1,2}[sd]?t|[-+]\d\d:?00"


def first_reading(rows: Rows) -> int:
    """The first of these rows, all of one width, that looks like those below it."""
    body = rows[len(rows) // 3 :]
    column_kinds = [commonest_kind(column) for column in zip(*body, strict=True)]
    if "time" in column_kinds:
        key = column_kinds.index("time")
    elif "number" in column_kinds:
        key = column_kinds.index("number")
    else:
        return _first_repeated(rows)
    kinds = [list(map(kind_of, row)) for row in rows]

    def looks_like_reading(i: int) -> bool:
        if kinds[i][key] != column_kinds[key]:
            return False
        pairs = zip(kinds[i], column_kinds, strict=True)
        is_clean = all(kind in (usual, "") for kind, usual in pairs if usual != "text")
        # A spoilt value does not make a header of the row just above the readings.
        time_follows = i + 1 < len(rows) and kinds[i + 1][key] == column_kinds[key] == "time"
        return is_clean or time_follows

    candidates = [i for i in range(len(rows)) if looks_like_reading(i)]
    # A title may hold a date, and so look like a reading. A header below it gives it away.
    for i, row in enumerate(rows[:MAX_TITLE_ROWS]):
        is_header = set(kinds[i]) <= {"text", ""} and len(set(row) - {""}) > 1
        above = [j for j in candidates if j < i]
        if is_header and len(above) <= MAX_TITLE_DATES:
            are_lone_cells = all(sum(map(bool, rows[j])) == 1 for j in above)
            if are_lone_cells or TIME_NAME.search(row[key]):
                candidates = candidates[len(above) :]
    return candidates[0] if candidates else len(rows)


def _first_repeated(rows: Rows) -> int:
    """Among text alone, a header is what never comes again."""
    folded = [tuple(map(str.casefold, row)) for row in rows]
    counts = Counter(folded)
    return next((i for i, row in enumerate(folded) if counts[row] > 1), 1)


def best_header(above: Rows, width: int) -> int:
    """The row with the most names. Titles have other widths, and units or formats are no names."""

    def merit(i: int) -> tuple[bool, int, bool, int]:
        row = above[i]
        names = {cell for cell in row if kind_of(cell) == "text"}
        n_units = sum(bool(UNIT.fullmatch(name)) for name in names)
        n_others = len(set(row) - names - {""})
        score = min(2 * len(names) - n_units + n_others, 2 * width)
        has_width = width - 1 <= len(row) and not any(row[width + 1 :])
        names_time = any(map(TIME_NAME.search, names))
        return has_width, score, names_time, i

    return max(range(len(above)), key=merit)


def lined_up(names: list[str], columns: list[Column], spaced: bool) -> list[str] | None:
    """A name for each column, or None if it is not clear which belongs to which."""
    if not spaced:
        names = _with_room_for_clock(names, columns)
    n_missing = len(columns) - len(names)
    if spaced and n_missing < 0:
        return None
    if spaced and n_missing > 0:
        named = [column for column in columns if not _continues_cell_before(column)]
        if len(named) == len(names):
            name_of = dict(zip(named, names, strict=True))
            return [name_of.get(column, "") for column in columns]

    from_the_left = padded(names, len(columns))
    if n_missing <= 0 or not any(column.kind for column in columns[len(names) :]):
        return from_the_left
    from_the_right = [""] * n_missing + names
    if _names_the_times(from_the_left, columns):
        return None if spaced else from_the_left
    if _names_the_times(from_the_right, columns):
        return from_the_right
    parts_from_the_left = _fitting_time_parts(from_the_left, columns)
    parts_from_the_right = _fitting_time_parts(from_the_right, columns)
    if parts_from_the_left != parts_from_the_right:
        return from_the_left if parts_from_the_left > parts_from_the_right else from_the_right
    if counts_rows(columns[0]):
        if COUNTER_NAME.fullmatch(names[0]):
            return from_the_left
        if n_missing == 1:
            return from_the_right
    # If the next column rises too, the first may hold the numbers of some chosen rows.
    if _counts_time(names[0], columns[0]) and not _counts_time(names[0], columns[n_missing]):
        return from_the_left
    return None


def _with_room_for_clock(names: list[str], columns: list[Column]) -> list[str]:
    """One name such as "Date and Time" may stand for two cells, and leave the last column bare."""
    n_named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    if n_named >= len(columns) or not columns[n_named].kind:
        return names
    for i, (date, clock) in enumerate(pairwise(columns[: n_named + 1])):
        is_split = date.kind == "time" and date.is_like("[^:]*") and clock.is_like(r"\d\d?:\d.*")
        is_named_too = i + 1 < n_named and (not names[i + 1] or TIME_NAME.search(names[i + 1]))
        if is_split and TIME_NAME.search(names[i]) and not is_named_too:
            return [*names[: i + 1], "", *names[i + 1 : n_named]]
    return names


def names_on_two_lines(above: Rows, chosen: int) -> Rows:
    """The chosen row of a header, with the row above or below it if that has the rest of its names.

    A row of units has none. Nor has a title, which begins in the first cell.
    """
    names = above[chosen]
    filled = [name for name in names if name]
    is_wanting = len(set(filled)) < len(filled) or "" in names[:-1]
    for other in (chosen - 1, chosen + 1):
        if not 0 <= other < len(above) or len(above[other]) != len(names):
            continue
        words = [cell for cell in above[other] if cell]
        n_names = sum(_is_word(cell) and not UNIT.fullmatch(cell) for cell in words)
        if len(words) < 2 or 2 * n_names <= len(words):
            continue
        is_indented = not above[other][0]
        if other < chosen and (is_indented or (is_wanting and not names[0])):
            return [above[other], names]
        if other > chosen and is_wanting:
            return [names, above[other]]
    return [names]


def under(line: str, header: str) -> list[str] | None:
    """The words of an aligned line, each in the place of the header's word in line with it."""
    spans = [word.span() for word in re.finditer(r"\S+", header.expandtabs())]
    cells = [""] * len(spans)
    for word in re.finditer(r"\S+", line.expandtabs()):
        misses = [
            min(
                abs(start - word.start()),
                abs(end - word.end()),
                abs(start + end - sum(word.span())) / 2,
            )
            for start, end in spans
        ]
        place = misses.index(min(misses))
        if misses[place] > 1 or cells[place]:
            return None
        cells[place] = word[0]
    return cells


def _is_word(cell: str) -> bool:
    return kind_of(cell) == "text" and any(map(str.isalpha, cell))


def padded(row: list[str], width: int) -> list[str]:
    """A row cut or filled with empty cells to this width."""
    return row[:width] + [""] * (width - len(row))


def counts_rows(column: Column) -> bool:
    """Whether a column goes up or down by one in each row."""
    head = [text.strip() for text in column.texts[:100]]
    if not all(text.isdecimal() and len(text) < 20 for text in head):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(head)}
    return steps in ({1}, {-1})


def _names_the_times(names: list[str], columns: list[Column]) -> bool:
    pairs = zip(names, columns, strict=True)
    return any(TIME_NAME.search(name) and _holds_times(column) for name, column in pairs)


def _counts_time(name: str, column: Column) -> bool:
    """Whether the name is like "millis", and the column keeps rising."""
    counts = [int(text) for text in column.sample if text.isdecimal() and len(text) < 20]
    is_rising = all(before < after for before, after in pairwise(counts))
    return bool(ELAPSED.fullmatch(name)) and len(counts) == len(column.sample) and is_rising


def _fitting_time_parts(names: list[str], columns: list[Column]) -> int:
    """How many names such as year or hour fit their columns, if those make a date."""
    named = [replace(column, name=name) for name, column in zip(names, columns, strict=True)]
    parts = TimeParts(named, were_given=False)
    return len(parts) if parts.has_date else 0


def _continues_cell_before(column: Column) -> bool:
    return column.number > 1 and (column.is_like(SEQUEL) or _is_unit(column))


def _holds_times(column: Column) -> bool:
    return column.kind == "time" or column.is_like(r"\d{10,19}(\.\d*)?")


def _is_unit(column: Column) -> bool:
    return column.kind == "text" and len(set(column.sample)) == 1 and len(column.sample[0]) < 5
