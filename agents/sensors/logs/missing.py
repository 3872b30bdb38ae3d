"""Codes that stand for a missing reading."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from token_envs.arrays import Bools, Floats

# Rows of nines, 1-Wire probes' errors, absolute zero, and the ends of integer types.
KNOWN = re.compile(
    r"-?9{2,}(\.9+)?|-9\.9+|-127|85|-200|-1|-273(\.15)?|-?[67]999|255|-128|655\.?35|-?327\.?6[78]"
)
MOST_SUSPECTS = 3


def given_codes(missing: Any, texts: Sequence[str]) -> list[str]:
    """One code, several joined by commas, or a list. `texts` show if a comma is a decimal mark."""
    if isinstance(missing, list | tuple):
        return [code for each in missing for code in given_codes(each, texts)]
    text = "" if missing is None else str(missing).strip()
    if re.fullmatch(r"[-+]?\d+,\d+", text) and any("," in cell for cell in texts):
        return [text.replace(",", ".")]
    return [code.strip() for code in text.split(",") if code.strip()]


def coded_texts(texts: Any, codes: list[str]) -> Bools:
    if not codes:
        return np.zeros(len(texts), np.bool_)
    wanted = {code.casefold() for code in codes}
    found = [text for text in set(texts) if text.strip().casefold() in wanted]
    return np.asarray(pd.Series(texts, dtype=object).isin(found))


def coded_values(values: Floats, codes: list[str]) -> Bools:
    return np.isin(
        values, pd.to_numeric([code.replace("−", "-") for code in codes], errors="coerce")
    )


def suspects(values: Floats) -> list[str]:
    """A note for each highest or lowest value that stands well apart from the other readings."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    notes = list[str]()
    for flip in (1, -1):
        ends, times = distinct[::flip], counts[::flip]
        # Two codes at one end, such as 99 and 999, are judged against what is left without both.
        for depth in range(min(MOST_SUSPECTS, ends.size - 4), 0, -1):
            rest = ends[depth:]
            body = np.repeat(rest, np.minimum(times[depth:], 3)) if rest.size < 1000 else rest
            spread = abs(np.quantile(body, 0.9) - np.quantile(body, 0.1))
            if all(_is_apart(ends[k], times[k], rest[0], spread) for k in range(depth)):
                notes += [
                    f"The value {value:.10g} ({count:,} times) stands apart from the rest. If it "
                    f"means a missing reading, give --missing {value:.10g}."
                    for value, count in zip(ends[:depth], times, strict=False)
                ]
                break
    return notes


def _is_apart(value: float, count: int, nearest: float, spread: float) -> bool:
    gap = abs(value - nearest)
    if KNOWN.fullmatch(f"{value:.10g}") or abs(value) > 1e20:
        return gap > spread * (0.25 if count > 1 else 1) or (value < -1 and nearest >= 0)
    return count >= 3 and gap > 2 * spread
