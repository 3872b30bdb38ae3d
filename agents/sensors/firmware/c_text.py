"""Make a user's text harmless in C."""

import re
import textwrap
from importlib import resources
from string import Template


def template(name: str) -> Template:
    return Template(resources.files(__package__).joinpath(name).read_text("ascii"))


def identifier(text: object) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", str(text)).strip("_")[:40]


def comment(text: str) -> str:
    """Lines that cannot end a comment, join lines or form a trigraph."""
    harmless = re.sub(r"[^A-Za-z0-9 .,:=()\[\]_+%-]", "_", re.sub(r"['{}]", "", text))
    return textwrap.fill(harmless, 96, initial_indent=" * ", subsequent_indent=" *   ")
