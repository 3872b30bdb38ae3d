"""A sensor's readings, before they are cut into slots and levels."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from token_envs.arrays import Array, Floats

MAX_ROWS = 10_000_000

Texts = NDArray[np.object_]  # of str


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

    series_name = getattr(readings, "name", None)
    name = "reading" if series_name is None else str(series_name)
    times = _times_of_index(getattr(readings, "index", None))
    if hasattr(readings, "isna") and np.asarray(readings).dtype == object:
        readings = readings.astype(object).where(readings.notna(), None)
    try:
        return Log(name, np.asarray(readings, np.float64), times)
    except (TypeError, ValueError):
        return text_log(name, [_as_text(reading) for reading in readings], times)


def _times_of_index(index: Any) -> Floats | None:
    """The seconds of a pandas index of times, periods or durations. None for any other."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    dtype = getattr(index, "dtype", None)
    if getattr(dtype, "kind", "") not in ("M", "m"):
        return None
    if getattr(index, "tz", None):
        index = index.tz_convert(None)
    stamps = np.asarray(index)
    if np.isnat(stamps).any():
        raise ValueError("the index must have a time for every reading, got NaT")
    return in_seconds(stamps)


def _as_text(reading: object) -> str:
    is_nan = reading != reading
    return "" if reading is None or is_nan else str(reading)


def in_seconds(stamps: Array) -> Floats:
    """NumPy times as seconds since 1970, or NumPy durations as seconds."""
    origin = np.zeros(1, stamps.dtype)
    return np.asarray((stamps - origin) / np.timedelta64(1, "s"))


def text_log(name: str, texts: Sequence[str], times: Floats | None) -> Log:
    """Text states are levels as they stand, whatever their case. Empty text is missing."""
    folded = {text: unicodedata.normalize("NFC", text).strip().casefold() for text in set(texts)}
    labels = tuple(sorted(set(folded.values()) - {""}))
    codes = {label: float(code) for code, label in enumerate(labels)}
    codes[""] = np.nan
    values = np.array([codes[folded[text]] for text in texts])
    return Log(name, values, times, labels)
