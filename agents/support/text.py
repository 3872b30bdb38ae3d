"""Plain text for people."""

from collections.abc import Sequence

from token_envs.model import Model

from .files import plain


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """One line per row: the first column set left, the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def heading(model: Model) -> str:
    """The id and the parameters of a model."""
    settings = ", ".join(f"{name}={value}" for name, value in plain(model.parameters).items())
    return f"{model.env_id or 'System'} ({settings})"
