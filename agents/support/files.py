"""Write files atomically, and read the versioned JSON that this package stores."""

import csv
import io
import json
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from .caveats import Caveat

PathLike = str | os.PathLike[str]
Document = dict[str, Any]  # a JSON object, which its reader must check

MAX_JSON_BYTES = 256 * 2**20
SMALL_FILE_BYTES = 2**20
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def check_target(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before any long work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder; name a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {target}: the folder {target.parent} is read-only")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`. It replaces `path` only if the block succeeds."""
    target = check_target(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_csv(path: PathLike, columns: Sequence[str], rows: Sequence[Mapping[str, object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading quote."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(_csv_line(columns))
        for row in rows:
            file.write(_csv_line([row[column] for column in columns]))


def _csv_line(cells: Sequence[object]) -> str:
    """`csv` quotes only the line breaks that its terminator holds, so it is given both."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(map(_without_formula, cells))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _without_formula(value: object) -> object:
    if value is None or isinstance(value, Number):
        return value
    text = str(value)
    is_formula = text.startswith(FORMULA_STARTS) or text.lstrip().startswith(FORMULA_STARTS)
    return f"'{text}" if is_formula else text


def plain(value: object) -> Any:
    """`value` in the types of strict JSON. A number that is not finite becomes None."""
    if isinstance(value, Caveat):
        value = value._as_json()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if callable(value):  # its repr holds an address, which differs from run to run
        return getattr(value, "__qualname__", type(value).__qualname__)
    if value is None or isinstance(value, str | int):
        return value
    return str(value)


def write_json(path: PathLike, kind: str, version: int, content: Mapping[str, object]) -> None:
    """Write a JSON object that names its format and version, with one entry to a line."""
    document = {"format": f"token-envs {kind}", "version": version, **plain(content)}
    entries = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    write_text(path, "{\n" + ",\n".join(entries) + "\n}\n")


def read_json(path: PathLike, kind: str, version: int) -> Document:
    """Read a file of the given kind, written in format `version` or an earlier one."""
    data = read_bytes(path, MAX_JSON_BYTES)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a {kind} file: it is not valid JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != f"token-envs {kind}":
        raise ValueError(f"{path} is not a {kind} file: its format is not 'token-envs {kind}'")
    found = document.get("version")
    if type(found) is not int or not 1 <= found <= version:
        raise ValueError(
            f"{path} has format version {found!r}; this release of token-envs reads up to "
            f"version {version}"
        )
    return document


def is_stored(path: PathLike, kind: str, most_bytes: int = SMALL_FILE_BYTES) -> bool:
    """Whether it is a regular file of this kind. By default, it must be small."""
    if not Path(path).is_file() or Path(path).stat().st_size > most_bytes:
        return False
    try:
        return bool(json.loads(Path(path).read_bytes())["format"] == f"token-envs {kind}")
    except (ValueError, RecursionError, LookupError, TypeError):
        return False


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Read a file of at most `limit` bytes."""
    size = Path(path).stat().st_size
    if size <= limit:
        with Path(path).open("rb") as file:
            data = file.read((size or limit) + 1)  # a pipe has no size to ask for
        size = len(data)
    if size > limit:
        raise ValueError(f"{path} holds {size:,} bytes or more; the limit is {limit:,}")
    return data
