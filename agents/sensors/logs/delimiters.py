"""Find what parts a text file's columns."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .columns import kind_of
from .numbers import NUMBER

ONE_COLUMN, SPACES, FIXED, ANY = "none", "space", "fixed", "any"
NEVER = "\x1f"  # a delimiter that does not occur
NAMES = {"tab": "\t", r"\t": "\t", "comma": ",", "semicolon": ";", "bar": "|", "pipe": "|"}
NAMES |= {"spaces": SPACES, "whitespace": SPACES} | {n: n for n in (ONE_COLUMN, SPACES, FIXED, ANY)}
DECIMAL_COMMA = re.compile(r"\s*[-+−]?[\d.]+(,\d+(e[-+]?\d+)?)?\s*", re.I)
# A terminal's timestamp, with only a space or an arrow before what the device printed.
PREFIX = re.compile(
    r"^(\[?(?:\d[\d./-]+[ T])?\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?\]?)"
    r"(?::? +(?:-?>|-) +|:? +"
    r"(?=(?![-+]\d\d[034]\d\b)[-+]?\d+(?:\.\d+)?(?![\d:/-])|[A-Za-z]\w*[=:] ?[-\d]))",
    re.M,
)


def given_delimiter(text: str) -> str:
    if not isinstance(text, str) or not text or set(text) & set('"\r\n'):
        raise ValueError(
            f"delimiter must be tab, space, fixed, any, none or the text that parts columns, "
            f"got {text!r}"
        )
    return NAMES.get(text.lower(), text)


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
        return csv.reader(lines, delimiter=" ", skipinitialspace=True)
    if len(delimiter) > 1 and delimiter != ONE_COLUMN:
        lines = (line.replace(delimiter, NEVER) for line in lines)
    single = delimiter if len(delimiter) == 1 else NEVER
    return csv.reader(lines, delimiter=single, skipinitialspace=delimiter != " ")


def cells(line: str, delimiter: str) -> list[str]:
    return next(split([line[:100_000]], delimiter), [])


def guess_delimiter(lines: list[str], decimal: str | None) -> tuple[str, list[str]]:
    """The delimiter of a file that starts with `lines`, and a note if it is in doubt."""
    above, body = lines[: len(lines) // 3], lines[len(lines) // 3 :]
    if decimal != "." and all(DECIMAL_COMMA.fullmatch(line) or not kind_of(line) for line in body):
        # 21,5 is one number, unless a header names two columns or the first is a clock.
        above = [line for line in above if kind_of(line.split(",")[0]) == "text"]
        named = bool(above) and len(list(filter(None, cells(above[-1], ",")))) == 2
        if decimal == "," or not (named or _counts([line.split(",")[0] for line in body])):
            return ONE_COLUMN, []
    for delimiter in "\t;|,":
        rows = [cells(line, delimiter) for line in body]
        if _most(len(row) > 1 for row in rows):
            # In "1692410400 20,98" the comma is inside a number.
            inside = _most(re.fullmatch(r"[^,]* -?\d+(,\d+( +-?\d+)*)+ *", line) for line in body)
            spaced = (
                delimiter == ","
                and inside
                and _most(map(_is_several, next(zip(*rows, strict=False))))
            )
            return SPACES if spaced and decimal != "." else delimiter, []
    if _most(map(_is_several, body)):
        return SPACES, []
    if all(re.fullmatch(r" *-?\d+( \d{3})+([.,]\d+)? *", line) for line in body):
        if _counts([line.split()[0] for line in body]):
            return SPACES, []
        doubt = (
            f"{body[0].strip()!r} was read as one number; --delimiter space reads it as columns."
        )
        if not any(kind_of(line) == "text" and len(words(line)) > 1 for line in above[:1]):
            return ONE_COLUMN, [doubt]
        raise ValueError(
            f"{body[0].strip()!r} could be one number or several columns; settle it with "
            "--delimiter none or --delimiter space"
        )
    return ONE_COLUMN, []


def words(line: str) -> list[str]:
    """The names in a header with spaces. A unit in brackets belongs to the name before it."""
    names = list[str]()
    for word in cells(line.lstrip("#% "), SPACES):
        names.append(f"{names.pop()} {word}" if names and word.startswith(("(", "[")) else word)
    return names


def dot_milliseconds(text: str, lines: list[str]) -> str:
    """Python's logging puts a comma before them, which is no delimiter."""
    stamp = re.compile(
        r"^(\[?\d{4}-\d\d-\d\d \d\d:\d\d:\d\d),(?=\d{3}\]? +[-A-Z\[])(?![^\n]*,)", re.M
    )
    logged = _most(stamp.match(line) and len(line.split()) > 3 for line in lines)
    return stamp.sub(r"\1.", text) if logged else text


def part_prefixes(text: str, lines: list[str], delimiter: str) -> str:
    """Make a column of each line's timestamp, where no delimiter follows it."""
    if not _most(map(PREFIX.match, lines[len(lines) // 3 :])):
        return text
    return PREFIX.sub(rf"\1{' ' if delimiter == SPACES else delimiter}", text)


def from_fixed(text: str, skip: int) -> str:
    """Aligned columns, of which cells may be blank, as tab-separated text with the same lines."""
    options: Any = {"dtype": str, "na_filter": False, "skip_blank_lines": False}
    frame = pd.read_fwf(io.StringIO(text), header=None, skiprows=skip, infer_nrows=5000, **options)
    return "\n" * skip + str(frame.to_csv(sep="\t", header=False, index=False, lineterminator="\n"))


def _is_several(text: str) -> bool:
    """Whether it holds a number or a time beside something else."""
    parts = cells(text, SPACES)
    kinds = [kind_of(part.rpartition("=")[2]) for part in parts]
    return (
        len(parts) > 1
        and not NUMBER.fullmatch(text.strip())
        and (
            "time" in kinds
            or kinds.count("number") > 1
            or kinds[0] == "number"
            or parts[0].endswith(":")
        )
    )


def _counts(texts: list[str]) -> bool:
    steps = np.diff(pd.to_numeric(texts, errors="coerce"))
    return bool(max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * steps.size)


def _most(found: Iterable[Any]) -> bool:
    marks = list(map(bool, found))
    return sum(marks) > len(marks) / 2
