"""Read a column of numbers as people write them."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from token_envs.arrays import Floats

MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "#n/a", "<na>"}
MISSING |= {"unavailable", "unknown"}  # Home Assistant's
# A number in any grouping, perhaps with a unit after it.
NUMBER = re.compile(
    r"([-+−]?(?:\d{1,3}(?:\s\d{3})+(?:[.,]\d*)?|\d[\d.,'\u2019]*|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"\s*([^\d.,:/-][^\d]{0,7}|[^\d\s.,:/-]{1,5}/m[23])?"
)
PREFIXES = {"n": -9, "µ": -6, "μ": -6, "u": -6, "m": -3, "c": -2, "": 0, "h": 2, "k": 3, "K": 3}
PREFIXES |= {"M": 6, "G": 9}
PREFIXED = re.compile(
    f"([{''.join(PREFIXES)}]??)((?i:wh?|vah?|varh?|v|ah?|pa|bar|hz|m|g|l|s|j|ω|ohm|lx|lux|bps))"
)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
TIDY = str.maketrans({"−": "-"} | dict.fromkeys("'\u2019 \xa0\u202f\u2009"))


def read_numbers(texts: Any, decimal: str | None, delimiter: str) -> Floats:
    """The numbers, with NaN wherever there is none."""
    if decimal != ",":
        try:
            return np.asarray(np.where(texts == "", "nan", texts), np.float64)
        except ValueError:
            pass
    codes, distinct = pd.factorize(texts)
    matches = [NUMBER.fullmatch(text.strip()) for text in distinct]
    powers = _powers({match[2].strip() for match in matches if match and match[2]})
    bare = [match[1].translate(TIDY) if match else "" for match in matches]
    comma = (decimal or _decimal_mark(bare, delimiter)) == ","
    plain = str.maketrans({",": ".", ".": None} if comma else {",": None})
    values = [_float(text.translate(plain)) for text in bare]
    for i, match in enumerate(matches if powers else ()):
        if match and match[2] and np.isfinite(values[i]):
            values[i] = float(Decimal(repr(values[i])).scaleb(powers[match[2].strip()]))
        elif match and values[i]:
            raise ValueError(f"{match[0]} has no unit, among {' and '.join(sorted(powers))}")
    return np.asarray(np.take(values, codes))


def _powers(units: set[str]) -> dict[str, int]:
    """Where prefixes differ, the power of ten that brings each to the plain unit, or the least."""
    if len({unit[:1] * unit.startswith(("mW", "MW")) + unit.casefold() for unit in units}) < 2:
        return {}
    matches = {unit: match for unit in units if (match := PREFIXED.fullmatch(unit))}
    if len(matches) < len(units) or len({match[2].lower() for match in matches.values()}) > 1:
        listed = ", ".join(sorted(units)[:4])
        raise ValueError(f"the values are in different units ({listed}); use one, or see --where")
    powers = {unit: PREFIXES[match[1]] for unit, match in matches.items()}
    base = 0 if 0 in powers.values() else min(powers.values())
    return {unit: power - base for unit, power in powers.items()}


def _decimal_mark(numbers: list[str], delimiter: str) -> str:
    commas = [number for number in numbers if "," in number]
    if not commas:
        return "."
    for number in commas:
        if "." in number or number.count(",") > 1:
            return "," if number.count(",") == 1 and number.rfind(",") > number.rfind(".") else "."
    grouped = all(GROUPED.fullmatch(number) for number in commas)
    dotted = [number for number in numbers if "." in number]
    if dotted and grouped:
        return "."
    if odd := [number for number in dotted if not GROUPED.fullmatch(number.replace(".", ","))]:
        raise ValueError(f"the values mix decimal marks ({odd[0]} and {commas[0]}); use one")
    if grouped and delimiter != ";":
        raise ValueError(
            f"{commas[0]} could have a decimal comma or a thousands separator; "
            "settle it with --decimal , or --decimal ."
        )
    return ","


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
