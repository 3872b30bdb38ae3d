"""Read a sensor's log from a CSV file, as people really save them."""

import re
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats

from ...support import extras
from ...support.files import PathLike, read_bytes
from .log import Log, text_log

extras.require("logs")

from .decoding import decode  # noqa: E402
from .numbers import MISSING, read_numbers  # noqa: E402
from .table import Column, read_table  # noqa: E402
from .tidy import read_tidy  # noqa: E402
from .timestamps import ORDERS, numeric_times, read_times  # noqa: E402

MAX_BYTES = 256 * 2**20
TIDY_BYTES = 4 * 2**20  # below this, the careful path is quick enough
MAX_UNREADABLE = 0.05
TIME_NAME = re.compile(r"time|date|epoch|unix|zeit|^ts?$", re.I)


def read_log(
    path: PathLike,
    column: str | int | None = None,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Log:
    """Read one column of readings, with its timestamps if there are any.

    Each option is needed only where the file is ambiguous, and the error then names it.

    Args:
        path: The file.
        column: The readings' column: its name in any case, or its number from 1.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        encoding: A Python codec's name.

    Returns:
        The readings' `name` and `values`, their `times` and `labels` if any, and `notes`.

    Raises:
        ValueError: If the file is ambiguous, too large or not a log.
        OSError: If it cannot be read.
        ModuleNotFoundError: Without the `logs` extra.
    """
    for name, value, allowed in (
        ("date order", date_order, ORDERS),
        ("decimal mark", decimal, ".,"),
    ):
        if value is not None:
            checks.choice(name, value, list(allowed))
    data = read_bytes(path, MAX_BYTES)
    plain = (column, date_order, decimal, encoding) == (None,) * 4
    if plain and len(data) > TIDY_BYTES and (log := read_tidy(data)):
        return log
    try:
        text, notes = decode(data, encoding)
        del data
        columns, delimiter = read_table(text, decimal)
        del text
        asked = None if column is None else _find(columns, str(column))
        times, used = _times(
            [c for c in columns if c is not asked], len(columns), date_order, delimiter
        )
        chosen = asked or _only_value_column([c for c in columns if c not in used])
        return _log(chosen, times, used, decimal, delimiter, notes)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _find(columns: list[Column], wanted: str) -> Column:
    named = [c for c in columns if c.name.casefold() == wanted.strip().casefold()]
    found = named or [c for c in columns if str(c.number) == wanted]
    if len(found) != 1:
        listed = ", ".join(f"{c.number} ({c.name})" if c.name else str(c.number) for c in columns)
        raise ValueError(f"--column must pick one of {listed}, got {wanted!r}")
    return found[0]


def _times(
    columns: list[Column], width: int, order: str | None, delimiter: str
) -> tuple[Floats | None, list[Column]]:
    """The timestamps, and the columns that hold no readings because they hold times."""
    if clocks := [c for c in columns if c.kind == "time"]:
        middle = len(clocks[0].texts) // 2
        texts = clocks[0].texts
        # A date in one column and the time of day in the next, in either order.
        if len(clocks) > 1 and (":" in texts[middle]) != (":" in clocks[1].texts[middle]):
            day, clock = sorted(clocks[:2], key=lambda c: ":" in c.texts[middle])
            if re.match(r"\s*\d{1,2}:", clock.texts[middle]):
                texts = day.texts + " " + clock.texts
        return read_times(texts, order), clocks
    for candidate in columns if width > 1 else ():
        named = bool(TIME_NAME.search(candidate.name))
        if candidate.kind == "number" and (named or candidate.number == 1):
            numbers = read_numbers(
                candidate.texts,
                "," if delimiter == ";" and "," in candidate.texts[-1] else None,
                delimiter,
            )
            steps = np.diff(numbers)
            ordered = min((steps > 0).mean(), (steps < 0).mean()) < 0.05 if steps.size else False
            if (
                (named or ordered)
                and np.any(steps)
                and (times := numeric_times(numbers)) is not None
            ):
                return times, [candidate]
            if named and ordered:
                return None, [candidate]
    return None, []


def _only_value_column(columns: list[Column]) -> Column:
    """Columns that are empty, constant or a row counter are not in question."""
    filled = [c for c in columns if (c.texts != "").any()]
    varied = [c for c in filled if (c.texts != c.texts[0]).any() and not _counts_rows(c)]
    candidates = varied or filled
    if len(candidates) == 1 or (candidates and not varied):
        return candidates[-1]
    if not candidates:
        raise ValueError("it has no column of readings")
    raise ValueError(
        f"it has several value columns ({', '.join(map(str, candidates))}); pick one with --column"
    )


def _counts_rows(column: Column) -> bool:
    head = column.texts[:100]
    return all(map(str.isdecimal, head)) and set(np.diff([int(t) for t in head])) in ({1}, {-1})


def _log(
    column: Column,
    times: Any,
    used: list[Column],
    decimal: str | None,
    delimiter: str,
    notes: list[str],
) -> Log:
    texts, name = column.texts, column.name or "reading"
    if times is not None:
        dated = np.isfinite(times)
        notes += _unreadable(used[0].texts[~dated], len(texts), "timestamps", "their rows left out")
        texts, times = texts[dated], times[dated]
    elif used:
        notes.append(f"Column {used[0]} is in no known unit of time, so it was ignored.")
    if column.kind == "time":
        raise ValueError(f"column {column} holds times, not readings")
    if column.kind == "text":
        absent = {text for text in set(texts) if text.strip().casefold() in MISSING}
        return text_log(name, ["" if t in absent else t for t in texts], times, tuple(notes))
    values = read_numbers(texts, decimal, delimiter)
    odd = [text for text in texts[np.isnan(values)] if text.strip().casefold() not in MISSING]
    # A few words that recur, such as "unavailable", are the logger's way to say missing.
    total = np.inf if len(set(odd)) <= 3 else len(texts)
    notes += _unreadable(odd, total, "values", "taken as missing")
    return Log(name, values, times, None, tuple(notes))


def _unreadable(texts: Any, total: float, what: str, fate: str) -> list[str]:
    if len(texts) > max(MAX_UNREADABLE * total, 2):
        raise ValueError(f"{len(texts):,} of {total:,} {what} cannot be read, such as {texts[0]!r}")
    return (
        [f"Unreadable {what}: {len(texts):,}, such as {texts[0]!r}; {fate}."] if len(texts) else []
    )
