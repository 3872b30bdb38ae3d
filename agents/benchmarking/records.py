"""The JSON files of a benchmark: sealed when written, and checked when read."""

import hashlib
import json
import math
from pathlib import Path
from typing import NamedTuple

from ..planning.chains.averages import relative_gap
from ..support.caveats import caveats_from
from ..support.files import Document, plain, read_json, write_json

VERSION = 3
SEALED_FROM = 3
AGREEMENT = 1e-5  # between two numbers that the solvers should give alike
NOTHING = 1e-9  # beside an optimum as small as this, a relative gap means nothing
DAMAGE = (KeyError, TypeError, AttributeError, IndexError, ValueError)


class PlannedCell(NamedTuple):
    """A run that a benchmark's settings call for, and the file of its record."""

    file: str
    task: str
    agent: str
    seed: int


def write_sealed(path: Path, kind: str, content: Document) -> None:
    """Write the content with a checksum of it."""
    write_json(path, kind, VERSION, content | {"checksum": _checksum(plain(content))})


def read_sealed(path: Path, kind: str, remedy: str) -> Document:
    """Refuse a file whose content is not what was written."""
    document = read_json(path, kind, VERSION)
    checksum = document.pop("checksum", None)
    content = {key: value for key, value in document.items() if key not in ("format", "version")}
    if document["version"] >= SEALED_FROM and checksum != _checksum(content):
        raise ValueError(f"{path} is damaged, or has been edited; {remedy}")
    return document


def _checksum(content: Document) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def read_cell(
    path: Path, planned: PlannedCell, checkpoints: list[int], references: Document
) -> Document:
    """The record of one run. One from before the checksums must at least be consistent."""
    remedy = "delete it, and that run is made again"
    cell = read_sealed(path, "benchmark cell", remedy)
    try:
        _check_cell(cell, planned, checkpoints)
        for point in cell["curve"]:
            if point["gap"] is None:  # JSON has no infinity
                point["gap"] = math.inf
            _check_point(point, references)
            read_caveats(point, "caveats")
    except DAMAGE as error:
        fault = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {fault}; {remedy}") from None
    return cell


def _check_cell(cell: Document, planned: PlannedCell, checkpoints: list[int]) -> None:
    found = cell["task"], cell["agent"], cell["seed"]
    if found != planned[1:]:
        raise ValueError(f"it holds the run {found}, and not {planned[1:]}")
    types = {"seconds": int | float, "error": str | None, "versions": dict, "curve": list}
    for key, expected in types.items():
        if not isinstance(cell[key], expected):
            raise ValueError(f"its {key} is {cell[key]!r}")
    if not isinstance(cell.get("fingerprint", {}), dict):
        raise ValueError(f"its fingerprint is {cell['fingerprint']!r}")

    steps = [point["steps"] for point in cell["curve"]]
    whole = [checkpoints, checkpoints[-1:]]  # an agent may give its last policy alone
    is_cut_short = bool(cell["error"]) and steps == checkpoints[: len(steps)]
    if steps not in whole and not is_cut_short:
        raise ValueError(f"its curve has the checkpoints {steps}, and not {checkpoints}")


def _check_point(point: Document, references: Document) -> None:
    cost, gap = point["cost"], point["gap"]
    if not isinstance(cost, int | float) or not isinstance(gap, int | float):
        raise ValueError(f"a cost of {cost!r} and a gap of {gap!r} must both be numbers")
    regret, violation = point.get("regret"), point.get("violation")
    if not all(isinstance(each, int | float) for each in (regret or 0, *(violation or ()))):
        raise ValueError(f"a regret of {regret!r} and a violation of {violation!r} must be numbers")
    if point.get("overspend") or math.isinf(gap) or is_absolute(references):
        return
    if not agree(gap, relative_gap(cost, reference_of(references))):
        raise ValueError(
            f"a cost of {cost:g} has no gap of {gap:g} to the {reference_of(references):g} that "
            "benchmark.json gives"
        )


def agree(first: float, second: float) -> bool:
    """Whether two results differ by no more than the solvers' tolerances."""
    return math.isclose(first, second, rel_tol=AGREEMENT, abs_tol=AGREEMENT)


def read_caveats(record: Document, *keys: str) -> None:
    """Turn any of these entries from JSON into caveats."""
    for key in record.keys() & keys:
        record[key] = caveats_from(record[key])


def reference_of(references: Document) -> float:
    """A task's optimum, or else its bound."""
    return float(references["lower_bound" if "lower_bound" in references else "optimum"])


def is_absolute(references: Document) -> bool:
    """Whether a task's gaps are given as cost − optimum."""
    return bool(references) and abs(reference_of(references)) <= NOTHING


def ranked_gap(scores: Document, references: Document) -> float:
    """The gap by which a policy is ranked."""
    if not is_absolute(references):
        return float(scores["gap"])
    return math.inf if scores.get("overspend") else float(scores["cost"] - reference_of(references))
