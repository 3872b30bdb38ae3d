"""Rows with more cells than the header has names. An unquoted decimal comma makes such rows."""

import re
from collections.abc import Sequence
from itertools import pairwise

WHOLE_PART = re.compile(r"[-+]?\d{1,9}")
FEWEST_DIGITS = 8  # different ones, for a column of single digits to pass for tenths


def comma_places(row: Sequence[str]) -> list[int]:
    """The cells that could hold the decimals of the cell before."""
    pairs = enumerate(pairwise(cell.strip() for cell in row), start=1)
    return [i for i, (whole, part) in pairs if WHOLE_PART.fullmatch(whole) and part.isdecimal()]


def check_no_decimal_commas(rows: Sequence[Sequence[str]], n_names: int) -> None:
    """Refuse a comma-separated file if its first rows' surplus cells look like decimals."""
    long_rows = [row for row in rows if len(row) > n_names]
    by_place: dict[int, list[str]] = {}
    for row in long_rows:
        for place in comma_places(row):
            by_place.setdefault(place, []).append(row[place].strip())
    for place, parts in sorted(by_place.items()):
        if len(parts) > len(long_rows) / 2 and _are_decimals(parts):
            row = next(row for row in long_rows if place in comma_places(row))
            raise ValueError(
                f"its rows have {len(row)} cells for {n_names} names, and "
                f"'{row[place - 1]},{row[place]}' looks like one number with a decimal comma, "
                "which shifts the columns. Save it with quotes or semicolons; or if those are two "
                "fields, give --decimal ."
            )


def _are_decimals(parts: list[str]) -> bool:
    """Decimals keep their leading zeros, as only the parts of a date and a clock do besides."""
    if all(len(part) == 1 for part in parts):
        changes = sum(before != after for before, after in pairwise(parts))
        return len(set(parts)) >= FEWEST_DIGITS and changes > len(parts) / 5
    has_leading_zero = any(len(part) > 1 and part.startswith("0") for part in parts)
    may_be_time = all(len(part) <= 2 and int(part) < 60 for part in parts)
    return has_leading_zero and not may_be_time
