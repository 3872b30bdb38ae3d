"""Read JSON as a table: one object to a line, an array, or records inside a larger document."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .columns import Cells, Column, check_shape, unreadable

# Comments or a Markdown fence may stand above it.
JSON_START = re.compile(r'(?P<above>(?:\s*+(?:#|//|```).*+\n)*+)\s*(\[\s*){0,2}\{\s*"')
PLAIN_LIST_START = re.compile(r'\s*(\[\s*){1,2}(-?\d[\d.eE+-]*|null|true|false|NaN|"[^"]*")\s*,')
MAX_LIST_ITEMS = 16  # of a list inside a record, each of which becomes a column
SERIES = "series"  # the column that tells several lists of records apart
ADVICE = "JSON needs one object to a line, or a list of records"

# Numbers stay text, as in any other file.
_parse = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


class _Records(NamedTuple):
    """A list of records, where it was found, and the fields of the list items around it."""

    path: str
    items: list[object]
    context: dict[str, object]


def is_json(text: str) -> bool:
    """Whether it begins as records do, or is one whole list of plain values or of rows."""
    if JSON_START.match(text):
        return True
    try:
        return bool(PLAIN_LIST_START.match(text) and _parse(text))
    except (ValueError, RecursionError):
        return False


def json_table(text: str) -> Cells:
    """The records in some JSON. Nested names are joined by dots."""
    check_shape(text.count("\n"), 1)
    start = JSON_START.match(text)
    if start and start["above"]:
        text = text[start.end("above") :].rstrip().removesuffix("```")
    try:
        document = _parse(text)
        lists = list(_lists_of_records(document, "", {}))
    except (ValueError, RecursionError) as error:
        if re.match(r"\s*(\[|\{\s*\n)", text):  # so it is not one object to a line
            raise ValueError(f"it is not valid JSON ({error})") from None
        return _table_of(_lines(text), "JSON")

    if all(len(records.items) <= MAX_LIST_ITEMS for records in lists):
        lists = list(_lists_of_values(document, "")) or lists
    if not lists:
        return _table_of([document], "JSON")
    # A short list beside a long one holds details, such as the channels' names.
    longest = max(len(records.items) for records in lists)
    lists = [each for each in lists if len(each.items) > min(longest / 2, MAX_LIST_ITEMS)]
    if len(lists) > 1:
        return _table_of(_joined(lists), f"JSON, {len(lists):,} lists of records")
    (records,) = lists
    return _table_of(records.items, f"JSON, records in {records.path}" if records.path else "JSON")


def _lines(text: str) -> Iterator[object]:
    """Each line's value, or its text if it has none."""
    for line in re.finditer(r"\S.*", text):
        try:
            yield _parse(line[0])
        except (ValueError, RecursionError):
            yield line[0]


def _lists_of_records(value: object, path: str, context: dict[str, object]) -> Iterator[_Records]:
    if isinstance(value, dict):
        rows = _columns_as_rows(value)
        if rows:
            yield _Records(path, rows, context)
        for name, member in value.items():
            yield from _lists_of_records(member, f"{path}.{name}".lstrip("."), context)
    elif isinstance(value, list) and value and isinstance(value[0], dict | list):
        # Its items are the records, unless they hold longer lists of records themselves.
        inner: list[_Records] = []
        if _holds_more_records(value):
            for i, item in enumerate(value):
                fields = _plain_fields(item)
                inner += _lists_of_records(item, f"{path}.{i}".lstrip("."), context | fields)
        yield from inner or [_Records(path, [_as_object(item) for item in value], context)]


def _lists_of_values(value: object, path: str) -> Iterator[_Records]:
    """Each long list of plain values, as records of one field. So is a document that is one."""
    if isinstance(value, list) and value and not isinstance(value[0], dict | list):
        if len(value) > MAX_LIST_ITEMS or not path:
            names = [name for name in path.split(".") if name and not name.isdecimal()]
            name = names[-1] if names else "reading"
            yield _Records(path, [{name: item} for item in value], {})
    elif isinstance(value, dict | list):
        for key, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _lists_of_values(member, f"{path}.{key}".lstrip("."))


def _holds_more_records(items: list[object]) -> bool:
    first_items = items[:MAX_LIST_ITEMS]
    inner = (records for item in first_items for records in _lists_of_records(item, "", {}))
    return any(len(records.items) > MAX_LIST_ITEMS for records in inner)


def _columns_as_rows(members: dict[str, object]) -> list[object]:
    """Long lists of plain values, all of one length, are a table's columns."""
    columns = {
        name: member
        for name, member in members.items()
        if isinstance(member, list)
        and len(member) > MAX_LIST_ITEMS
        and not isinstance(member[0], dict | list)
    }
    if len(columns) < 2 or len(set(map(len, columns.values()))) > 1:
        return []
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _plain_fields(item: object) -> dict[str, object]:
    if not isinstance(item, dict):
        return {}
    return {name: value for name, value in item.items() if not isinstance(value, dict | list)}


def _as_object(item: object) -> object:
    """A record such as [time, value] has its positions for names, from 1."""
    if isinstance(item, list):
        return {str(number): value for number, value in enumerate(item, start=1)}
    return item


def _joined(lists: list[_Records]) -> Iterator[object]:
    for path, items, context in lists:
        for item in items:
            yield {SERIES: path} | context | item if isinstance(item, dict) else item


def _table_of(items: Iterable[object], form: str) -> Cells:
    cells: dict[str, dict[int, str]] = defaultdict(dict)  # by column and row
    bad_items = []
    n_rows = 0
    for item in items:
        if not isinstance(item, dict):
            bad_items.append(str(item))
            continue
        for name, value in _flatten(item):
            cells[name][n_rows] = value
        n_rows += 1
        check_shape(n_rows, len(cells))
    notes = unreadable(bad_items, n_rows + len(bad_items), "lines", "left out", ADVICE)
    if not cells:
        raise ValueError(f"it has no readings; {ADVICE}")

    columns = []
    for number, (name, by_row) in enumerate(cells.items(), start=1):
        texts = np.full(n_rows, "", object)
        texts[list(by_row)] = list(by_row.values())
        _, _, last_name = name.rpartition(".")
        columns.append(Column(number, name, texts, aliases=(last_name,)))
    return Cells(columns, form, notes=tuple(notes))


def _flatten(record: dict[str, object]) -> Iterator[tuple[str, str]]:
    """The name and the text of each value in a JSON object, in order."""
    waiting = list(reversed(record.items()))
    while waiting:
        name, value = waiting.pop()
        if isinstance(value, list):
            value = dict(enumerate(value[:MAX_LIST_ITEMS]))
        if isinstance(value, dict):
            waiting += [(f"{name}.{key}", member) for key, member in reversed(value.items())]
        elif value is not None:
            yield name, str(value)
