"""A table's columns, as text, and what each holds."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .log import MAX_ROWS
from .numbers import MISSING, NUMBER
from .timestamps import looks_like_time

MAX_COLUMNS, MAX_CELLS = 1000, 150_000_000
MAX_UNREADABLE = 0.05
SAMPLE = 500


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    name: str
    texts: Any
    aliases: tuple[str, ...] = ()  # from the other rows of a tall header

    def __str__(self) -> str:
        return repr(self.name) if self.name else str(self.number)

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from all over the column, in their order."""
        filled = self.texts[self.texts != ""]
        some = np.random.default_rng(0).choice(filled.size, min(filled.size, SAMPLE), replace=False)
        return [text.strip() for text in filled[np.sort(some)] if kind_of(text)]

    @cached_property
    def kind(self) -> str:
        return commonest_kind(self.sample)

    def is_like(self, pattern: str) -> bool:
        """Whether nearly all its cells match."""
        matches = [bool(re.fullmatch(pattern, text, re.I)) for text in self.sample]
        return sum(matches) > 0.9 * len(matches)


@dataclass(frozen=True, eq=False)
class Table:
    columns: list[Column]
    form: str  # how it was read, in words
    delimiter: str = ""
    notes: tuple[str, ...] = ()
    doubt: str = ""  # why its columns have no names, although it has a header

    def find(self, wanted: str, option: str) -> Column:
        """The column with this name, in any case, or this number."""
        name = wanted.strip().casefold()
        found = (
            [c for c in self.columns if c.name == wanted.strip()]
            or [c for c in self.columns if c.name.casefold() == name]
            or [c for c in self.columns if str(c.number) == name]
            or [c for c in self.columns if name in map(str.casefold, c.aliases)]
        )
        if len(found) != 1:
            listed = (f"{c.number} ({c.name or c.texts[0][:30]})" for c in self.columns)
            raise ValueError(
                f"{self.doubt}{option} must pick one of {', '.join(listed)}, got {wanted!r}"
            )
        return found[0]


def kind_of(text: str) -> str:
    """One of "time", "number" and "text", or "" if the cell is empty."""
    text = text.strip()
    if text.casefold() in MISSING:
        return ""
    return "time" if looks_like_time(text) else "number" if NUMBER.fullmatch(text) else "text"


def commonest_kind(cells: Iterable[str]) -> str:
    """A word or two among many different numbers marks an outage, however long it lasts."""
    rows, distinct = Counter[str](), Counter[str]()
    for text, count in Counter(cells).items():
        if kind := kind_of(text):
            rows[kind] += count
            distinct[kind] += 1
    if distinct["text"] <= 3 < distinct["number"]:
        del rows["text"]
    return max(rows, key=rows.__getitem__, default="")


def check_shape(rows: int, columns: int) -> None:
    for count, what, limit in (
        (rows, "rows", MAX_ROWS),
        (columns, "columns", MAX_COLUMNS),
        (rows * columns, "cells", MAX_CELLS),
    ):
        if count > limit:
            raise ValueError(f"it has {count:,} {what}; the limit is {limit:,}")


def unreadable(texts: Sequence[str], total: float, what: str, fate: str, advice: str) -> list[str]:
    """A note if there are a few, and an error if there are many."""
    if not len(texts):
        return []
    example = f"such as {texts[0][:200]!r}"
    if len(texts) > max(MAX_UNREADABLE * total, 2):
        raise ValueError(f"{len(texts):,} of {total:,} {what} cannot be read, {example}; {advice}")
    return [f"Unreadable {what}: {len(texts):,}, {example}; {fate}."]
