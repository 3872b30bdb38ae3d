"""Plain text for people."""

import math
from collections.abc import Sequence

from token_envs.fleets.model import Fleet
from token_envs.model import Model

from .files import plain


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """One line per row: the first column set left, the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def heading(model: Model | Fleet) -> str:
    """The id and the parameters of a model."""
    if isinstance(model, Fleet):
        return f"{model.env_id} ({model.layout})"
    settings = ", ".join(f"{name}={value}" for name, value in plain(model.parameters).items())
    return f"{model.env_id or 'System'} ({settings})"


def with_interval(cost: float, interval: tuple[float, float] | None) -> str:
    """A sampled cost is given to the second digit of its error."""
    if interval is None or not (half := interval[1] - cost) > 1e-6:
        return f"{cost:.6f}"
    digits = max(1 - math.floor(math.log10(half)), 0)
    return f"{cost:.{digits}f} ± {half:.{digits}f}"
