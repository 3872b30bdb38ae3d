"""Find what parts a text file's columns."""

import csv
import io
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from .columns import kind_of
from .numbers import NUMBER

# These stand for a way to split a line, and any other delimiter for itself.
ONE_COLUMN = "none"
SPACES = "space"
FIXED = "fixed"
ANY = "any"
NEVER = "\x1f"  # a delimiter that does not occur
NAMES = {
    "tab": "\t",
    r"\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "bar": "|",
    "pipe": "|",
    "space": SPACES,
    "spaces": SPACES,
    "whitespace": SPACES,
    "none": ONE_COLUMN,
    "fixed": FIXED,
    "any": ANY,
}
DECIMAL_COMMA = re.compile(r"\s*[-+−]?[\d.]+(,\d+(e[-+]?\d+)?)?\s*", re.I)
# A terminal's timestamp, with only a space or an arrow before what the device printed.
PREFIX = re.compile(
    r"^(\[?(?:\d[\d./-]+[ T])?\d\d?:\d\d?(?::\d\d?(?:\.\d+)?)?(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?\]?)"
    r"(?::? +(?:-?>|-) +|:? +"
    r"(?=(?![-+]\d\d[034]\d\b)[-+]?\d+(?:\.\d+)?(?![\d:/-])|[A-Za-z]\w*[=:] ?[-\d]))",
    re.M,
)
SPACED_WITH_DECIMAL_COMMA = re.compile(r"[^,]* -?\d+(,\d+( +-?\d+)*)+ *")  # 1692410400 20,98
GROUPED_BY_SPACES = re.compile(r" *-?\d+( \d{3})+([.,]\d+)? *")  # 12 345,6
# Python's logging puts a comma before the milliseconds.
LOGGING_STAMP = re.compile(
    r"^(\[?\d{4}-\d\d-\d\d \d\d:\d\d:\d\d),(?=\d{3}\]? +[-A-Z\[])(?![^\n]*,)", re.M
)


def given_delimiter(text: str) -> str:
    """The delimiter that a user's option stands for."""
    if not isinstance(text, str) or not text or set(text) & set('"\r\n'):
        raise ValueError(
            f"delimiter must be tab, space, fixed, any, none or the text that parts columns, "
            f"got {text!r}"
        )
    return NAMES.get(text.lower(), text)


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """A CSV reader over the lines."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
        return csv.reader(lines, delimiter=" ", skipinitialspace=True)
    if len(delimiter) > 1 and delimiter != ONE_COLUMN:
        lines = (line.replace(delimiter, NEVER) for line in lines)
    single = delimiter if len(delimiter) == 1 else NEVER
    return csv.reader(lines, delimiter=single, skipinitialspace=delimiter != " ")


def cells(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    return next(split([line[:100_000]], delimiter), [])


def guess_delimiter(lines: list[str], decimal: str | None) -> tuple[str, list[str]]:
    """The delimiter of a file that starts with `lines`, and a note if it is in doubt."""
    top = lines[: len(lines) // 3]  # where any header is
    body = lines[len(lines) // 3 :]
    if decimal != "." and all(DECIMAL_COMMA.fullmatch(line) or not kind_of(line) for line in body):
        top = [line for line in top if kind_of(line.split(",")[0]) == "text"]
        if decimal == "," or not _comma_parts_two_columns(top, body):
            return ONE_COLUMN, []

    for delimiter in "\t;|,":
        rows = [cells(line, delimiter) for line in body]
        if not _mostly(len(row) > 1 for row in rows):
            continue
        if delimiter == "," and decimal != "." and _commas_are_inside_numbers(body, rows):
            return SPACES, []
        return delimiter, []

    if _mostly(map(_holds_several_things, body)):
        return SPACES, []
    if all(GROUPED_BY_SPACES.fullmatch(line) for line in body):
        return _spaces_or_thousands(top, body)
    return ONE_COLUMN, []


def _comma_parts_two_columns(top: list[str], body: list[str]) -> bool:
    """21,5 is one number, unless a header names two columns or the first is a clock."""
    names = [name for name in cells(top[-1], ",") if name] if top else []
    return len(names) == 2 or _is_monotonic([line.split(",")[0] for line in body])


def _commas_are_inside_numbers(body: list[str], rows: list[list[str]]) -> bool:
    if not _mostly(map(SPACED_WITH_DECIMAL_COMMA.fullmatch, body)):
        return False
    return _mostly(_holds_several_things(row[0]) for row in rows)


def _spaces_or_thousands(top: list[str], body: list[str]) -> tuple[str, list[str]]:
    """For lines such as "12 345", which are one number or two."""
    if _is_monotonic([line.split()[0] for line in body]):
        return SPACES, []
    example = body[0].strip()
    if top and kind_of(top[0]) == "text" and len(words(top[0])) > 1:
        raise ValueError(
            f"{example!r} could be one number or several columns; settle it with "
            "--delimiter none or --delimiter space"
        )
    return ONE_COLUMN, [
        f"{example!r} was read as one number; --delimiter space reads it as columns."
    ]


def words(line: str) -> list[str]:
    """The names in a header with spaces. A unit in brackets belongs to the name before it."""
    names: list[str] = []
    for word in cells(line.lstrip("#% "), SPACES):
        if names and word.startswith(("(", "[")):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def dot_milliseconds(text: str, lines: list[str]) -> str:
    """Turn the comma in the timestamps of Python's logging, which is no delimiter, into a dot."""
    if _mostly(LOGGING_STAMP.match(line) and len(line.split()) > 3 for line in lines):
        return LOGGING_STAMP.sub(r"\1.", text)
    return text


def part_prefixes(text: str, lines: list[str], delimiter: str) -> str:
    """Make a column of each line's timestamp, where no delimiter follows it."""
    body = lines[len(lines) // 3 :]
    if not _mostly(map(PREFIX.match, body)):
        return text
    separator = " " if delimiter == SPACES else delimiter
    return PREFIX.sub(rf"\1{separator}", text)


def from_fixed(text: str, skip: int) -> str:
    """Aligned columns, of which cells may be blank, as tab-separated text with the same lines."""
    frame = pd.read_fwf(
        io.StringIO(text),
        header=None,
        skiprows=skip,
        infer_nrows=5000,
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
    )
    return "\n" * skip + str(frame.to_csv(sep="\t", header=False, index=False, lineterminator="\n"))


def _holds_several_things(text: str) -> bool:
    """Whether spaces part a number or a time from something else."""
    parts = cells(text, SPACES)
    if len(parts) < 2 or NUMBER.fullmatch(text.strip()):
        return False
    kinds = [kind_of(part.rpartition("=")[2]) for part in parts]
    begins_with_label = parts[0].endswith(":")
    return "time" in kinds or kinds.count("number") > 1 or kinds[0] == "number" or begins_with_label


def _is_monotonic(texts: list[str]) -> bool:
    """Whether they are numbers that nearly always rise, or nearly always fall."""
    steps = np.diff(pd.to_numeric(texts, errors="coerce"))
    return bool(max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * steps.size)


def _mostly(truths: Iterable[object]) -> bool:
    marks = list(map(bool, truths))
    return sum(marks) > len(marks) / 2
