"""A table's columns, as text, and what each holds."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .log import MAX_ROWS, Texts
from .numbers import MISSING, NUMBER
from .timestamps import looks_like_time

MAX_COLUMNS = 1000
MAX_CELLS = 150_000_000
MAX_UNREADABLE = 0.05
SAMPLE = 500


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table.

    Attributes:
        number: Its position, from 1.
        name: Its name in the header, or "".
        texts: Its cells.
        aliases: Its names in the other rows of a tall header.
    """

    number: int
    name: str
    texts: Texts
    aliases: tuple[str, ...] = ()

    def __str__(self) -> str:
        return repr(self.name) if self.name else str(self.number)

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from all over the column, in their order."""
        filled = self.texts[self.texts != ""]
        rng = np.random.default_rng(0)
        rows = np.sort(rng.choice(filled.size, min(filled.size, SAMPLE), replace=False))
        return [text.strip() for text in filled[rows] if kind_of(text)]

    @cached_property
    def kind(self) -> str:
        """What most of its cells hold: "time", "number", "text", or "" if it is empty."""
        return commonest_kind(self.sample)

    def is_like(self, pattern: str) -> bool:
        """Whether nearly all its cells match."""
        matches = [bool(re.fullmatch(pattern, text, re.I)) for text in self.sample]
        return sum(matches) > 0.9 * len(matches)


@dataclass(frozen=True, eq=False)
class Cells:
    """A file's cells, before any is read as a number or a time.

    Attributes:
        form: How the file was read, in words.
        doubt: Why its columns have no names, if it has a header all the same.
    """

    columns: list[Column]
    form: str
    delimiter: str = ""
    notes: tuple[str, ...] = ()
    doubt: str = ""

    def find(self, wanted: str, option: str) -> Column:
        """The column with this number or name, or with the only name that has it in part.

        Case does not matter. `option` is for the error.
        """
        exact = wanted.strip()
        folded = exact.casefold()
        matches = (
            [column for column in self.columns if column.name == exact]
            or [column for column in self.columns if column.name.casefold() == folded]
            or [column for column in self.columns if str(column.number) == folded]
            or [column for column in self.columns if folded in map(str.casefold, column.aliases)]
            or [column for column in self.columns if _starts_a_word(folded, column.name)]
        )
        if len(matches) != 1:
            listed = ", ".join(
                f"{column.number} ({column.name or column.texts[0][:30]})"
                for column in self.columns
            )
            raise ValueError(f"{self.doubt}{option} must pick one of {listed}, got {wanted!r}")
        return matches[0]


def _starts_a_word(part: str, name: str) -> bool:
    if not part or part.isdecimal():  # a number is a column's position
        return False
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)  # as in airTemp
    start = rf"(?<![^\W_]){re.escape(part)}"
    return any(re.search(start, text.casefold()) for text in (name, words))


def kind_of(text: str) -> str:
    """What a cell holds: "time", "number", "text", or "" if it is empty."""
    text = text.strip()
    if text.casefold() in MISSING:
        return ""
    if looks_like_time(text):
        return "time"
    if NUMBER.fullmatch(text):
        return "number"
    return "text"


def commonest_kind(cells: Iterable[str]) -> str:
    """The kind of most filled cells."""
    rows = Counter[str]()
    distinct = Counter[str]()
    for text, count in Counter(cells).items():
        kind = kind_of(text)
        if kind:
            rows[kind] += count
            distinct[kind] += 1
    # A word or two among many different numbers marks an outage, however long it lasts.
    if distinct["text"] <= 3 < distinct["number"]:
        del rows["text"]
    return max(rows, key=rows.__getitem__, default="")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too large."""
    for count, what, limit in (
        (rows, "rows", MAX_ROWS),
        (columns, "columns", MAX_COLUMNS),
        (rows * columns, "cells", MAX_CELLS),
    ):
        if count > limit:
            raise ValueError(f"it has {count:,} {what}; the limit is {limit:,}")


def unreadable(
    texts: Sequence[str] | Texts, total: float, what: str, fate: str, advice: str
) -> list[str]:
    """Report some `texts` that could not be read: a note if they are few, or else an error."""
    if not len(texts):
        return []
    example = f"such as {texts[0][:200]!r}"
    if len(texts) > max(MAX_UNREADABLE * total, 2):
        raise ValueError(f"{len(texts):,} of {total:,} {what} cannot be read, {example}; {advice}")
    return [f"Unreadable {what}: {len(texts):,}, {example}; {fate}."]
