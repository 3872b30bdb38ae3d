"""Pick one sensor's rows from a file that holds several."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from token_envs.arrays import Floats, Ints

from .columns import Column, Table

EVERY = "*"
LISTED = 12
ID_NAME = re.compile(
    r"_?(id|entity|sensor|device|dev|node|mote|station|site|probe|meter|channel|topic|field|tag|"
    r"measurement|metric|parameter|variable|series|location|room|host|mac|address|serial|name)"
    r"([ _-]?(id|name|no|number|eui|code|type))?",
    re.I,
)


def select(table: Table, conditions: Sequence[str]) -> tuple[Table, set[int]]:
    """The rows that meet each COLUMN=VALUE, and the numbers of those columns."""
    settled = set()
    for condition in conditions:
        name, equals, value = (part.strip() for part in str(condition).partition("="))
        if not (name and equals):
            raise ValueError(f"--where takes COLUMN=VALUE, such as sensor=shed, got {condition!r}")
        settled.add((column := table.find(name, "--where")).number)
        if value == EVERY:
            continue
        codes, labels = _labels(column)
        numbers = pd.to_numeric([*labels, value], errors="coerce")
        ways = (
            labels == value,
            [x.casefold() == value.casefold() for x in labels],
            numbers[:-1] == numbers[-1],
        )
        if (found := next((way for way in ways if np.any(way)), None)) is None:
            raise ValueError(
                f"no row has {value!r} in {column}, which holds {_listed(codes, labels)}"
            )
        kept = np.asarray(found)[codes]
        table = replace(table, columns=[replace(c, texts=c.texts[kept]) for c in table.columns])
    return table, settled


def check_one_series(
    others: list[Column], times: Floats | None, values: Floats | None
) -> list[str]:
    """Refuse a log in which one of these columns tells several sensors apart."""
    notes = []
    for column in others:
        named = bool(ID_NAME.fullmatch(column.name))
        few = len(set(column.sample)) <= 0.7 * len(column.sample)
        if not few or not (named or column.kind == "text" or column.is_like(r"\d+")):
            continue
        codes, labels = _labels(column)
        counts = np.bincount(codes) * (labels != "")
        rows = np.flatnonzero(
            (counts[codes] >= 5) & (True if times is None else np.isfinite(times))
        )
        if np.unique(codes[rows]).size < 2:
            continue
        own = [None if array is None else array[rows] for array in (times, values)]
        if _is_stacked(codes[rows], named, column.kind == "text", *own):
            name = column.name or column.number
            raise ValueError(
                f"it holds several series, by column {column}: {_listed(codes[rows], labels)}. "
                f"Pick one, as with --where '{name}={labels[codes[rows[0]]][:60]}', or join them "
                f"with --where '{name}={EVERY}'"
            )
        if named:
            notes.append(f"Column {column} changes along the log; --where picks one stretch.")
    return notes


def _is_stacked(codes: Ints, named: bool, text: bool, times: Any, values: Any) -> bool:
    order = np.argsort(codes, kind="stable")
    same, groups = np.diff(codes[order]) == 0, np.unique(codes).size
    if times is not None:
        times = times * (1 if np.median(np.diff(times[order])[same]) >= 0 else -1)
        spans = pd.Series(times).groupby(codes).agg(["min", "max"]).sort_values("min").to_numpy()
        if not (spans[1:, 0] < spans[:-1, 1]).any():
            return False
        # Times that repeat or go back in the whole, but not for any one label.
        steps = np.diff(times)
        overlap = (times[1:] <= np.maximum.accumulate(times)[:-1]).sum()
        layers = max(np.unique(times, return_counts=True)[1].max(), (steps < 0).sum() + 1)
        within = (np.diff(times[order])[same] <= 0).sum()
        if overlap > 0.1 * times.size and within <= 0.01 * overlap and groups <= 3 * layers:
            return True
    if named:
        return True
    # Labels that take turns, each with readings of its own.
    if values is None or not text or (np.diff(codes) != 0).mean() < 0.6 or groups > LISTED:
        return False
    apart, together = np.nansum(abs(np.diff(values[order])[same])), np.nansum(abs(np.diff(values)))
    in_turn = (codes[groups:] == codes[:-groups]).mean() > 0.9
    return bool(apart < together * (0.7 if in_turn else 0.5 / groups))


def _labels(column: Column) -> tuple[Ints, Any]:
    codes, distinct = pd.factorize(column.texts)
    merged, labels = pd.factorize(np.array([text.strip() for text in distinct], object))
    return merged[codes], labels


def _listed(codes: Ints, labels: Any) -> str:
    present, counts = np.unique(codes, return_counts=True)
    shown = [
        f"{labels[c][:60]!r} ({n:,} rows)" for c, n in zip(present[:LISTED], counts, strict=False)
    ]
    return ", ".join(shown) + f" and {present.size - LISTED:,} more" * (present.size > LISTED)
