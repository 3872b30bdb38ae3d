"""Times that are spread over columns of whole numbers, such as year, month, day and hour."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from token_envs.arrays import Floats

from . import timestamps as stamps
from .columns import Column
from .timestamps import DAY


class Part(NamedTuple):
    """A pattern for the names of such a column, and its greatest value."""

    names: str
    most: int


# In the order in which a column's name is tried.
PARTS = {
    "year": Part("y|yy|yyyy|yr|year|jahr", 2200),
    "month": Part("m|mm|mo|mon|month|monat", 12),
    "day": Part("d|dd|dy|day|tag", 31),
    "hour": Part("h|hh|hr|hours?|stunde", 24),
    "minute": Part("m|mm|mi|mn|min|minutes?", 59),
    "second": Part("s|ss|sec|seconds?|sekunde", 60),
    "yearday": Part("doy|jday|yday|day|julian.?day|day.?of.?year", 366),
    "hhmm": Part("hhmm|hrmn|hour.?min(ute)?|hour|time", 2400),
    "hhmmss": Part("hhmmss|time", 240_000),
}
USUAL_ORDER = ("year", "month", "day", "hour", "minute", "second")
SECONDS_IN = {"hour": 3600, "minute": 60, "second": 1}
FOLLOWS = {"minute": "hour", "second": "minute"}


class TimeParts:
    """The columns that are parts of a time.

    Attributes:
        used: Those that have been read so far.
    """

    def __init__(self, columns: list[Column], were_given: bool) -> None:
        self._columns = _find_parts(columns, were_given)
        self.used: list[Column] = []

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def has_date(self) -> bool:
        return self._has("year", "month", "day") or self._has("year", "yearday")

    @property
    def has_clock(self) -> bool:
        return self._has("hour") or self._has("hhmm") or self._has("hhmmss")

    def midnights(self) -> Floats:
        """The start of each row's day, in seconds since 1970."""
        year = self._read("year")
        year += (year < 100) * np.where(year < 70, 2000, 1900)
        if self._has("month", "day"):
            return stamps.midnights(year, self._read("month"), self._read("day"))
        return stamps.midnights(year, 1, 1) + DAY * (self._read("yearday") - 1)

    def clock(self) -> Floats:
        """Each row's seconds since midnight."""
        if self._has("hour"):
            terms = [
                size * self._read(part) for part, size in SECONDS_IN.items() if self._has(part)
            ]
            return np.asarray(np.sum(terms, axis=0))
        digits = 100 * self._read("hhmm") if self._has("hhmm") else self._read("hhmmss")
        hours = digits // 10_000
        minutes = digits // 100 % 100
        return 3600 * hours + 60 * minutes + digits % 100

    def _has(self, *parts: str) -> bool:
        return all(part in self._columns for part in parts)

    def _read(self, part: str) -> Floats:
        column = self._columns[part]
        self.used.append(column)
        numbers = pd.to_numeric(column.texts, errors="coerce").astype(np.float64)
        return np.where((numbers >= 0) & (numbers <= PARTS[part].most), numbers, np.nan)


def _find_parts(columns: list[Column], were_given: bool) -> dict[str, Column]:
    """The column of each part, by its name. Columns that a user gave may go by their order."""
    highest = {}
    for column in columns:
        if column.is_like(r"\d{1,6}(\.0*)?"):
            texts = [text for text in column.sample if re.fullmatch(r"\d+(\.0*)?", text)]
            highest[column] = max(map(float, texts))

    parts: dict[str, Column] = {}
    for column in highest:
        part = _part_named(column.name, highest[column], parts)
        if part:
            parts[part] = column
    if "day" in parts and "month" not in parts:
        parts["yearday"] = parts.pop("day")

    if were_given and len(parts) < len(highest) == len(columns) >= 3:
        parts = dict(zip(USUAL_ORDER, columns, strict=False))
        if any(highest[column] > PARTS[part].most for part, column in parts.items()):
            return {}
    return parts


def _part_named(name: str, highest: float, earlier: Collection[str]) -> str | None:
    """The part that a column's name and its highest value suggest, after the `earlier` ones."""
    name = re.sub(r"\s*[(\[].*", "", name)  # a unit in brackets
    for part, (names, most) in PARTS.items():
        if part in earlier or highest > most or not re.fullmatch(names, name, re.I):
            continue
        if part == "month" and "hour" in earlier:  # then "mm" is the minute
            continue
        if part not in FOLLOWS or FOLLOWS[part] in earlier:
            return part
    return None
