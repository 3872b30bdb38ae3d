"""Codes that stand for a missing reading."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from token_envs.arrays import Bools, Floats, Ints

from .log import Texts

# Rows of nines, 1-Wire probes' errors, absolute zero, and the ends of integer types.
KNOWN = re.compile(
    r"-?9{2,}(\.9+)?|-9\.9+|-127|85|-200|-1|-273(\.15)?|-?[67]999|255|-128|655\.?35|-?327\.?6[78]"
)
MOST_SUSPECTS = 3


def given_codes(missing: object, texts: Sequence[str]) -> list[str]:
    """One code, several joined by commas, or a list. `texts` show if a comma is a decimal mark."""
    if missing is None:
        return []
    if isinstance(missing, list | tuple):
        return [code for each in missing for code in given_codes(each, texts)]
    text = str(missing).strip()
    if re.fullmatch(r"[-+]?\d+,\d+", text) and any("," in cell for cell in texts):
        return [text.replace(",", ".")]
    return [code.strip() for code in text.split(",") if code.strip()]


def coded_texts(texts: Texts, codes: list[str]) -> Bools:
    """Which cells spell one of the codes, in any case."""
    if not codes:
        return np.zeros(len(texts), np.bool_)
    folded = {code.casefold() for code in codes}
    spellings = [text for text in set(texts) if text.strip().casefold() in folded]
    return np.asarray(pd.Series(texts, dtype=object).isin(spellings))


def coded_values(values: Floats, codes: list[str]) -> Bools:
    """Which numbers equal one of the codes."""
    numbers = pd.to_numeric([code.replace("−", "-") for code in codes], errors="coerce")
    return np.isin(values, numbers)


def suspects(values: Floats) -> list[str]:
    """A note for each lowest or highest value that stands well apart from the other readings."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    notes = []
    for direction in (1, -1):
        ordered = distinct[::direction]
        ordered_counts = counts[::direction]
        for k in range(_outliers_at_start(ordered, ordered_counts)):
            value = f"{ordered[k]:.10g}"
            notes.append(
                f"The value {value} ({ordered_counts[k]:,} times) stands apart from the rest. If "
                f"it means a missing reading, give --missing {value}."
            )
    return notes


def _outliers_at_start(values: Floats, counts: Ints) -> int:
    """How many of the first distinct values stand apart.

    Two codes at one end, such as 99 and 999, are judged against what is left without both.
    """
    for n_outliers in range(min(MOST_SUSPECTS, values.size - 4), 0, -1):
        rest = values[n_outliers:]
        nearest = rest[0]
        if rest.size < 1000:  # a value counts for more if it recurs
            rest = np.repeat(rest, np.minimum(counts[n_outliers:], 3))
        spread = abs(np.quantile(rest, 0.9) - np.quantile(rest, 0.1))
        if all(_is_apart(values[k], counts[k], nearest, spread) for k in range(n_outliers)):
            return n_outliers
    return 0


def _is_apart(value: float, count: int, nearest: float, spread: float) -> bool:
    gap = abs(value - nearest)
    is_known_code = KNOWN.fullmatch(f"{value:.10g}") or abs(value) > 1e20
    if not is_known_code:
        return count >= 3 and gap > 2 * spread
    if value < -1 and nearest >= 0:
        return True
    spreads_needed = 0.25 if count > 1 else 1
    return gap > spread * spreads_needed
