"""Say what was understood of a log."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.files import PathLike
from ...support.text import aligned
from .reading import Options, Reader, SeveralColumns, blaming, unpacked
from .slots import Slotted, into_slots
from .units import spoken

FIRST_ROWS, WIDEST = 5, 40


@dataclass(frozen=True, eq=False)
class Inspection:
    """As far as reading got. `problem` is what stopped it, if anything did."""

    facts: dict[str, Any]
    slotted: Slotted | None = None
    problem: ValueError | None = None

    def __str__(self) -> str:
        facts = self.facts
        rows = [["column", "holds", "used as", "first cell"]] + [
            [
                f"{c['number']} {_shown(c['name'])}",
                c["holds"] or "nothing",
                c["role"],
                _shown(c["first"]),
            ]
            for c in facts["columns"]
        ]
        lines = [f"{facts['rows']:,} rows; {facts['form']}.", "", *aligned(rows), ""]
        if "first_rows" in facts:
            span, slot = facts["time"], facts["slot_seconds"]
            lines += [f"Time: {span['first']} to {span['last']}."] if span else []
            lines += [f"Slots: {facts['slots']:,}" + (f" of {spoken(slot)}." if slot else ".")]
            if gaps := facts["gaps"]:
                longest = f", the longest {spoken(gaps['longest_seconds'])}" * bool(gaps["count"])
                lines += [f"Gaps between rows: {gaps['count']:,}{longest}."]
            states = ", ".join(map(_shown, (facts["labels"] or ())[:20]))
            extent = (
                f"States: {states}"
                if states
                else "Range: {:.10g} to {:.10g}".format(*facts["range"])
            )
            lines += [f"{extent}; {facts['missing']:,} missing.", *facts["notes"], ""]
            first = [[row["time"] or "", _shown(str(row["value"]))] for row in facts["first_rows"]]
            lines += aligned([["time", _shown(facts["name"])], *first])
        if isinstance(self.problem, SeveralColumns):
            lines.append(f"To see more: {self.problem}.")
        return "\n".join(lines).rstrip()


def inspect_log(path: PathLike, options: Options, slot: str | None) -> Inspection:
    with blaming(path):
        reader = Reader(unpacked(path), options)
    table, timed = reader.table, {column.number for column in reader.times.columns}
    columns = [
        {
            "number": c.number,
            "name": c.name,
            "holds": c.kind,
            "first": c.texts[0],
            "role": "time" * (c.number in timed),
        }
        for c in table.columns
    ]
    facts: dict[str, Any] = {
        "form": table.form,
        "rows": len(table.columns[0].texts),
        "columns": columns,
    }
    try:
        columns[(chosen := reader.readings()).number - 1]["role"] = "readings"
        slotted = into_slots(log := reader.log(chosen), slot)
    except ValueError as problem:
        return Inspection(facts | {"problem": str(problem)}, problem=problem)
    known, times = log.values[np.isfinite(log.values)], log.times
    steps = np.diff(np.unique([] if times is None else times))
    gaps = steps[steps > 1.5 * np.median(steps)] if steps.size else None
    first = [
        {
            "time": None if times is None else _when(times[i]),
            "value": log.labels[int(value)] if log.labels and value == value else value,
        }
        for i, value in enumerate(log.values[:FIRST_ROWS].tolist())
    ]
    facts |= {
        "name": log.name,
        "time": None
        if times is None
        else {"first": _when(times.min()), "last": _when(times.max())},
        "slot_seconds": slotted.seconds,
        "slots": slotted.values.size,
        "gaps": None
        if gaps is None
        else {"count": gaps.size, "longest_seconds": gaps.max(initial=0)},
        "range": None if log.labels else [known.min(), known.max()],
        "labels": log.labels,
        "missing": log.values.size - known.size,
        "first_rows": first,
        "notes": slotted.notes,
    }
    return Inspection(facts, slotted)


def _when(seconds: float) -> str:
    """A clock alone, or a counter, has no date."""
    if abs(seconds) < 3e7:
        return f"{seconds:.10g} s"
    return (
        str(np.datetime64(round(np.clip(seconds, -1e14, 1e14) * 1000), "ms"))
        .removesuffix(".000")
        .replace("T", " ")
    )


def _shown(text: str) -> str:
    """A file's control characters must not reach the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text[:WIDEST])
