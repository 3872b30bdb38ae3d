"""Read a column of numbers as people write them."""

import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

from token_envs.arrays import Floats

from .log import Texts

MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "#n/a", "<na>"}
MISSING |= {"unavailable", "unknown"}  # Home Assistant's
# A number in any grouping, perhaps with a unit after it.
NUMBER = re.compile(
    r"([-+−]?(?:\d{1,3}(?:\s\d{3})+(?:[.,]\d*)?|\d[\d.,'\u2019\uff0e]*|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"\s*([^\d.,:/-][^\d]{0,7}|[^\d\s.,:/-]{1,5}/m[23])?"
)
PREFIXES = {"n": -9, "µ": -6, "μ": -6, "u": -6, "m": -3, "c": -2, "": 0, "h": 2, "k": 3, "K": 3}
PREFIXES |= {"M": 6, "G": 9}
PREFIXED = re.compile(
    f"([{''.join(PREFIXES)}]??)((?i:wh?|vah?|varh?|v|ah?|pa|bar|hz|m|g|l|s|j|ω|ohm|lx|lux|bps))"
)
# A comma that may part thousands.
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A typeset minus sign, a full-width point, and the apostrophes and spaces that group digits.
TIDY = str.maketrans({"−": "-", "\uff0e": "."} | dict.fromkeys("'\u2019 \xa0\u202f\u2009"))


def read_numbers(texts: Texts, decimal: str | None, delimiter: str) -> Floats:
    """The numbers, with NaN wherever there is none."""
    if decimal != ",":
        with suppress(ValueError):  # the usual case, and far quicker
            return np.asarray(np.where(texts == "", "nan", texts), np.float64)

    codes, distinct = pd.factorize(texts)
    matches = [NUMBER.fullmatch(text.strip()) for text in distinct]
    powers = _powers_of_units({match[2].strip() for match in matches if match and match[2]})
    digits = [match[1].translate(TIDY) if match else "" for match in matches]
    if (decimal or _decimal_mark(digits, delimiter)) == ",":
        to_python = str.maketrans(",", ".", ".")  # the third argument is deleted
    else:
        to_python = str.maketrans("", "", ",")
    values = [_float(text.translate(to_python)) for text in digits]
    if powers:
        pairs = zip(values, matches, strict=True)
        values = [_in_common_unit(value, match, powers) for value, match in pairs]
    return np.asarray(np.take(values, codes))


def _in_common_unit(value: float, match: re.Match[str] | None, powers: dict[str, int]) -> float:
    if match and match[2] and np.isfinite(value):
        return float(Decimal(repr(value)).scaleb(powers[match[2].strip()]))
    if match and value:
        raise ValueError(f"{match[0]} has no unit, among {' and '.join(sorted(powers))}")
    return value


def _powers_of_units(units: set[str]) -> dict[str, int]:
    """If the units differ, the power of ten that brings each to the plain or the smallest one."""
    if len(set(map(_folded_unit, units))) < 2:
        return {}
    prefix_powers = {}
    base_units = set()
    for unit in units:
        match = PREFIXED.fullmatch(unit)
        if match:
            prefix_powers[unit] = PREFIXES[match[1]]
            base_units.add(match[2].lower())
    if len(prefix_powers) < len(units) or len(base_units) > 1:
        listed = ", ".join(sorted(units)[:4])
        raise ValueError(f"the values are in different units ({listed}); use one, or see --where")
    common = 0 if 0 in prefix_powers.values() else min(prefix_powers.values())
    return {unit: power - common for unit, power in prefix_powers.items()}


def _folded_unit(unit: str) -> str:
    """Case is ignored, except that it tells milliwatts from megawatts."""
    if unit.startswith(("mW", "MW")):
        return unit[0] + unit.casefold()
    return unit.casefold()


def _decimal_mark(numbers: list[str], delimiter: str) -> str:
    """The mark that these numbers use. It raises if they could use either."""
    with_comma = [number for number in numbers if "," in number]
    if not with_comma:
        return "."
    for number in with_comma:
        if number.count(",") > 1:
            return "."
        if "." in number:  # of two marks, the last is the decimal one
            return "," if number.rfind(",") > number.rfind(".") else "."

    commas_may_group = all(GROUPED.fullmatch(number) for number in with_comma)
    with_dot = [number for number in numbers if "." in number]
    if with_dot and commas_may_group:
        return "."
    for number in with_dot:
        if not GROUPED.fullmatch(number.replace(".", ",")):
            raise ValueError(
                f"the values mix decimal marks ({number} and {with_comma[0]}); use one"
            )
    if commas_may_group and delimiter != ";":
        raise ValueError(
            f"{with_comma[0]} could have a decimal comma or a thousands separator; "
            "settle it with --decimal , or --decimal ."
        )
    return ","


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
