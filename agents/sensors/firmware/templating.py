"""Fill the Jinja2 templates in `templates/`, so that a user's text stays text.

A template can print a whole number, a plain word, or `Code`. Anything else raises an error. So a
name from a log or from a stored file reaches the output only through a filter that has cleaned it.
"""

import re
import textwrap
from collections.abc import Iterable
from functools import cache

import jinja2
import numpy as np

WIDTH = 96
LONGEST_IDENTIFIER = 40


class Code(str):
    """Text that is safe to print as it stands."""


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


def identifier(text: object) -> Code:
    """Letters, digits and single underscores."""
    cleaned = re.sub(r"[^A-Za-z0-9]+", "_", str(text)).strip("_")
    return Code(cleaned[:LONGEST_IDENTIFIER])


def comment(text: str) -> Code:
    """Lines of a C comment. They cannot end it, join lines or form a trigraph."""
    unquoted = re.sub(r"['{}]", "", text)
    harmless = re.sub(r"[^A-Za-z0-9 .,:=()\[\]_+%-]", "_", unquoted)
    return Code(textwrap.fill(harmless, WIDTH, initial_indent=" * ", subsequent_indent=" *   "))


def single(value: float) -> Code:
    """The C literal of the nearest float."""
    return Code(f"{np.float32(value)!s}f")


def decimal(value: float) -> Code:
    """A number with a point and no exponent, which YAML reads as a float."""
    return Code(np.format_float_positional(float(value), trim="0"))


def elements(values: Iterable[int | float | Code]) -> Code:
    """The lines of a C array's initialiser."""
    literals = [repr(value) if isinstance(value, float) else _printable(value) for value in values]
    indent = " " * 4
    lines = textwrap.fill(
        ", ".join(literals),
        WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )
    return Code(lines)


def _printable(value: object) -> str:
    if isinstance(value, Code):
        return value
    if isinstance(value, int | np.integer):
        return str(int(value))
    if isinstance(value, str) and re.fullmatch(r"[A-Za-z0-9_]*", value):
        return value
    raise TypeError(f"a template may print {value!r} only through a filter")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    filters = identifier, comment, single, decimal, elements
    environment.filters.update({function.__name__: function for function in filters})
    return environment
