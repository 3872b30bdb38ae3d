"""Argument checks whose errors name the parameter, its value and what is allowed."""

import difflib
import math
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real


def probability(name: str, value: object, *, zero: bool = True) -> float:
    """Return `value` as a float in [0, 1], or in (0, 1] if `zero` is not allowed."""
    number = _as_float(value)
    if 0 < number <= 1 or (zero and number == 0):
        return number
    allowed = "[0, 1]" if zero else "(0, 1]"
    raise ValueError(f"{name} must be a number in {allowed}, got {value!r}")


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    number = _as_float(value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, got {value!r}")
    return number


def finite(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    number = _as_float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return number


def integer(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int between `least` and `most`."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise ValueError(f"{name} must be an integer {allowed}, got {value!r}")


def each(
    name: str, values: object, check: Callable[[str, object], float], count: int | None = None
) -> list[float]:
    """Return one or more checked numbers, or `count` of them. A lone number is a list of one."""
    items = [values]
    if isinstance(values, Iterable) and not isinstance(values, str):
        items = list(values)
    if not items or (count and len(items) != count):
        raise ValueError(f"{name} must hold {count or 'one or more'} numbers, got {values!r}")
    return [check(f"each of {name}", item) for item in items]


def choice(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`; suggest the nearest if it is not."""
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value), options, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise ValueError(f"unknown {name} {value!r}{hint}; allowed: {', '.join(options)}")


def _as_float(value: object) -> float:
    """A real number as a float. Anything else becomes NaN, which fails every range check."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return math.nan
