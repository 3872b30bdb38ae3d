"""A sensor's readings, before they are cut into slots and levels."""

import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from token_envs.arrays import Floats

MAX_ROWS = 10_000_000


@dataclass(frozen=True, eq=False)
class Log:
    """Readings in the order they were given.

    Attributes:
        name: The column's name.
        values: Numbers, with NaN where one is missing. For text, positions in `labels`.
        times: Seconds since 1970, if there are timestamps.
        labels: The text states, in lower case, or None for numbers.
        notes: What was assumed or left out on the way.
    """

    name: str
    values: Floats
    times: Floats | None = None
    labels: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()


def as_log(readings: Any) -> Log:
    """Take a `Log`, a one-dimensional array, or a pandas Series, whose index may hold the times."""
    if isinstance(readings, Log):
        return readings
    if np.ndim(readings) != 1:
        got = f"shape {np.shape(readings)}" if np.ndim(readings) else repr(readings)
        raise ValueError(
            f"readings must be a one-dimensional array, a Series or a read_log result, got {got}"
        )
    if len(readings) > MAX_ROWS:
        raise ValueError(f"there are {len(readings):,} readings; the limit is {MAX_ROWS:,}")
    name, times = getattr(readings, "name", None), None
    index: Any = getattr(readings, "index", None)
    if hasattr(index, "to_timestamp"):
        index = readings.index.to_timestamp()
    if getattr(getattr(index, "dtype", None), "kind", "") in ("M", "m"):
        stamps = np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
        if np.isnat(stamps).any():
            raise ValueError("the index must have a time for every reading, got NaT")
        times = in_seconds(stamps)
    if hasattr(readings, "isna") and np.asarray(readings).dtype == object:
        readings = readings.astype(object).where(readings.notna(), None)
    name = "reading" if name is None else str(name)
    try:
        return Log(name, np.asarray(readings, np.float64), times)
    except (TypeError, ValueError):
        texts = ["" if value is None or value != value else str(value) for value in readings]
        return text_log(name, texts, times)


def in_seconds(stamps: Any) -> Floats:
    """NumPy times as seconds since 1970, or NumPy durations as seconds."""
    return np.asarray((stamps - np.zeros(1, stamps.dtype)) / np.timedelta64(1, "s"))


def text_log(name: str, texts: Any, times: Floats | None, notes: tuple[str, ...] = ()) -> Log:
    """Text states are levels as they stand, whatever their case. Empty text is missing."""
    folded = {text: unicodedata.normalize("NFC", text).strip().casefold() for text in set(texts)}
    labels = tuple(sorted(set(folded.values()) - {""}))
    codes = {"": np.nan} | {label: float(code) for code, label in enumerate(labels)}
    return Log(name, np.array([codes[folded[text]] for text in texts]), times, labels, notes)
