"""Say what was understood of a log."""

import math
from dataclasses import dataclass

import numpy as np

from token_envs.printing import printable

from ...support.files import Document, PathLike
from ...support.text import aligned
from .log import Log
from .reading import Options, Reader, SeveralColumns, naming_the_file, unpacked
from .slots import Slotted, into_slots
from .units import spoken

FIRST_ROWS = 5
WIDEST = 40
STATES_LISTED = 20


@dataclass(frozen=True, eq=False)
class Inspection:
    """What reading a log found out, as far as it got.

    Attributes:
        facts: All of that, as JSON.
        slotted: The readings in their slots, if it got so far.
        problem: What stopped it, if anything did.
    """

    facts: Document
    slotted: Slotted | None = None
    problem: ValueError | None = None

    def __str__(self) -> str:
        facts = self.facts
        lines = [f"{facts['rows']:,} rows; {facts['form']}.", "", *_column_lines(facts), ""]
        if "first_rows" in facts:
            lines += [*_time_lines(facts), *_value_lines(facts)]
        if isinstance(self.problem, SeveralColumns):
            lines.append(f"To see more: {self.problem}.")
        return printable("\n".join(lines).rstrip())


def inspect_log(path: PathLike, options: Options, slot: str | None) -> Inspection:
    """Read a log as `read_log` does, and keep what is found at each stage."""
    with naming_the_file(path):
        reader = Reader(unpacked(path), options)
    table = reader.table
    time_numbers = {column.number for column in reader.times.columns}
    columns = [
        {
            "number": column.number,
            "name": column.name,
            "holds": column.kind,
            "first": column.texts[0],
            "role": "time" if column.number in time_numbers else "",
        }
        for column in table.columns
    ]
    facts: Document = {"form": table.form, "rows": len(table.columns[0].texts), "columns": columns}
    try:
        chosen = reader.readings()
        columns[chosen.number - 1]["role"] = "readings"
        log = reader.log(chosen)
        slotted = into_slots(log, slot)
    except ValueError as problem:
        return Inspection(facts | {"problem": str(problem)}, problem=problem)

    known = log.values[np.isfinite(log.values)]
    facts |= {
        "name": log.name,
        "time": _span(log),
        "slot_seconds": slotted.seconds,
        "slots": slotted.values.size,
        "gaps": _gaps(log),
        "range": None if log.labels else [known.min(), known.max()],
        "labels": log.labels,
        "missing": log.values.size - known.size,
        "first_rows": _first_rows(log),
        "notes": slotted.notes,
    }
    return Inspection(facts, slotted)


def _span(log: Log) -> Document | None:
    if log.times is None:
        return None
    return {"first": _when(log.times.min()), "last": _when(log.times.max())}


def _gaps(log: Log) -> Document | None:
    """The steps between rows that are well above the usual one."""
    if log.times is None:
        return None
    steps = np.diff(np.unique(log.times))
    if not steps.size:
        return None
    gaps = steps[steps > 1.5 * np.median(steps)]
    return {"count": gaps.size, "longest_seconds": gaps.max(initial=0)}


def _first_rows(log: Log) -> list[Document]:
    rows = []
    for i, value in enumerate(log.values[:FIRST_ROWS].tolist()):
        when = None if log.times is None else _when(log.times[i])
        if log.labels and not math.isnan(value):
            value = log.labels[int(value)]
        rows.append({"time": when, "value": value})
    return rows


def _column_lines(facts: Document) -> list[str]:
    rows = [["column", "holds", "used as", "first cell"]]
    for column in facts["columns"]:
        label = f"{column['number']} {_shown(column['name'])}"
        rows.append([label, column["holds"] or "nothing", column["role"], _shown(column["first"])])
    return aligned(rows)


def _time_lines(facts: Document) -> list[str]:
    lines = []
    if facts["time"]:
        lines.append(f"Time: {facts['time']['first']} to {facts['time']['last']}.")
    length = f" of {spoken(facts['slot_seconds'])}" if facts["slot_seconds"] else ""
    lines.append(f"Slots: {facts['slots']:,}{length}.")
    gaps = facts["gaps"]
    if gaps:
        longest = f", the longest {spoken(gaps['longest_seconds'])}" if gaps["count"] else ""
        lines.append(f"Gaps between rows: {gaps['count']:,}{longest}.")
    return lines


def _value_lines(facts: Document) -> list[str]:
    if facts["labels"]:
        extent = "States: " + ", ".join(map(_shown, facts["labels"][:STATES_LISTED]))
    else:
        lowest, highest = facts["range"]
        extent = f"Range: {lowest:.10g} to {highest:.10g}"
    rows = [["time", _shown(facts["name"])]]
    rows += [[row["time"] or "", _shown(str(row["value"]))] for row in facts["first_rows"]]
    return [f"{extent}; {facts['missing']:,} missing.", *facts["notes"], "", *aligned(rows)]


def _when(seconds: float) -> str:
    """A time as text. A clock alone, or a counter, has no date."""
    if abs(seconds) < 3e7:  # about a year
        return f"{seconds:.10g} s"
    milliseconds = round(np.clip(seconds, -1e14, 1e14) * 1000)
    iso = str(np.datetime64(milliseconds, "ms"))
    return iso.removesuffix(".000").replace("T", " ")


def _shown(text: str) -> str:
    """A file's control characters must not reach the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text[:WIDEST])
