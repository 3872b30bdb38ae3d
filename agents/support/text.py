"""Plain text for people."""

import math
from collections.abc import Mapping, Sequence


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table as lines: the first column set left, the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        first = row[0].ljust(widths[0])
        others = map(str.rjust, row[1:], widths[1:])
        lines.append("  ".join([first, *others]).rstrip())
    return lines


def aligned_left(rows: Sequence[Sequence[str]]) -> list[str]:
    """The same with every column set left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def labelled(rows: Mapping[str, str]) -> list[str]:
    """One line for each label and its text, with the texts lined up."""
    width = max(map(len, rows))
    return [f"{label:<{width}}  {text}" for label, text in rows.items()]


def with_interval(value: float, interval: tuple[float, float] | None) -> str:
    """A number to six places, or a sampled one to the second digit of its error."""
    half_width = 0.0 if interval is None else interval[1] - value
    if not half_width > 1e-6:
        return f"{value:.6f}"
    digits = max(1 - math.floor(math.log10(half_width)), 0)
    return f"{value:.{digits}f} ± {half_width:.{digits}f}"


def percent(share: float) -> str:
    """A share to a tenth of a percent, or to two digits if that would hide it."""
    if 0 < abs(share) < 0.001:
        return f"{100 * share:.2g}%"
    return f"{share:z.1%}"
