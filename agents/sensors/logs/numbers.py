"""Read a column of numbers as people write them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from token_envs.arrays import Floats

MISSING = {"", "-", "--", "?", "na", "n/a", "nan", "null", "#n/a", "<na>"}
# A number in any grouping, perhaps with a unit after it.
NUMBER = re.compile(
    r"([-+−]?(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\d.,:/-][^\d]{0,7})?"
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
    units = sorted({match[2].strip().casefold() for match in matches if match and match[2]})
    if len(units) > 1:
        raise ValueError(f"the values are in different units ({', '.join(units[:4])}); use one")
    bare = [match[1].translate(TIDY) if match else "" for match in matches]
    comma = (decimal or _decimal_mark(bare, delimiter)) == ","
    plain = str.maketrans({",": ".", ".": None} if comma else {",": None})
    return np.asarray(np.take([_float(text.translate(plain)) for text in bare], codes))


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
