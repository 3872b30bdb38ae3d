"""A short cut for the usual large log: ISO timestamps and plain numbers, in two columns."""

import io
import re

import numpy as np
import pandas as pd

from .log import MAX_ROWS, Log, in_seconds

START = re.compile(rb"\w+,([A-Za-z]\w*)\r?\n\d{4}-\d\d-\d\d[ T][\d:.]+,-?[\d.]+\r?\n")


def read_tidy(data: bytes) -> Log | None:
    """The log, parsed by pandas alone, or None if any row needs more care than that."""
    start = START.match(data)
    if not start or data.count(b"\n") > MAX_ROWS:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(data), parse_dates=[0], date_format="ISO8601", low_memory=False
        )
    except ValueError:
        return None
    stamps = frame.iloc[:, 0].to_numpy()
    values = frame.iloc[:, 1].to_numpy()
    if stamps.dtype.kind != "M" or values.dtype.kind not in "if" or frame.isna().any(axis=None):
        return None
    return Log(start[1].decode(), values.astype(np.float64), in_seconds(stamps))
