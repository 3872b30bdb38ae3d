"""Pick one sensor's rows from a file that holds several."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from token_envs.arrays import Bools, Floats, Ints

from .columns import Cells, Column
from .log import Texts

EVERY = "*"
LISTED = 12
FEWEST_ROWS = 5  # of a label, for it to count as a series
ID_NAME = re.compile(
    r"_?(id|entity|sensor|device|dev|node|mote|station|site|probe|meter|channel|topic|field|tag|"
    r"measurement|metric|parameter|variable|series|location|room|host|mac|address|serial|name)"
    r"([ _-]?(id|name|no|number|eui|code|type))?",
    re.I,
)


def select(table: Cells, conditions: Sequence[str]) -> tuple[Cells, set[int]]:
    """The rows that meet each COLUMN=VALUE, and the numbers of those columns."""
    used_columns = set()
    for condition in conditions:
        name, equals, value = map(str.strip, str(condition).partition("="))
        if not (name and equals):
            raise ValueError(f"--where takes COLUMN=VALUE, such as sensor=shed, got {condition!r}")
        column = table.find(name, "--where")
        used_columns.add(column.number)
        if value != EVERY:
            rows = _rows_with(column, value)
            columns = [replace(each, texts=each.texts[rows]) for each in table.columns]
            table = replace(table, columns=columns)
    return table, used_columns


def _rows_with(column: Column, value: str) -> Bools:
    """The rows that hold `value`: exactly, or else in another case, or else as a number."""
    codes, labels = _labels(column)
    numbers = pd.to_numeric([*labels, value], errors="coerce")
    exactly = labels == value
    in_any_case = [label.casefold() == value.casefold() for label in labels]
    as_number = numbers[:-1] == numbers[-1]
    for matches in (exactly, in_any_case, as_number):
        if np.any(matches):
            return np.asarray(matches)[codes]
    raise ValueError(f"no row has {value!r} in {column}, which holds {_listed(codes, labels)}")


def check_one_series(
    others: list[Column], times: Floats | None, values: Floats | None
) -> list[str]:
    """Refuse a log in which one of these columns tells several sensors apart."""
    notes = []
    for column in filter(_may_name_sensors, others):
        codes, labels = _labels(column)
        counts = np.bincount(codes) * (labels != "")
        is_usable = counts[codes] >= FEWEST_ROWS
        if times is not None:
            is_usable &= np.isfinite(times)
        codes = codes[is_usable]
        if np.unique(codes).size < 2:
            continue

        own_times = None if times is None else times[is_usable]
        own_values = None if values is None else values[is_usable]
        if _holds_several_series(column, codes, own_times, own_values):
            name = column.name or column.number
            raise ValueError(
                f"it holds several series, by column {column}: {_listed(codes, labels)}. "
                f"Pick one, as with --where '{name}={labels[codes[0]][:60]}', or join them "
                f"with --where '{name}={EVERY}'"
            )
        if ID_NAME.fullmatch(column.name):
            notes.append(f"Column {column} changes along the log; --where picks one stretch.")
    return notes


def _may_name_sensors(column: Column) -> bool:
    repeats = len(set(column.sample)) <= 0.7 * len(column.sample)
    if not repeats:
        return False
    return bool(ID_NAME.fullmatch(column.name)) or column.kind == "text" or column.is_like(r"\d+")


def _holds_several_series(
    column: Column, codes: Ints, times: Floats | None, values: Floats | None
) -> bool:
    """Whether a column's labels, given as `codes`, stand for sensors that ran side by side."""
    if times is not None:
        if np.median(_steps_within_labels(times, codes)) < 0:  # newest first
            times = -times
        if not _spans_overlap(times, codes):
            return False
        if _times_repeat_only_across_labels(times, codes):
            return True
    if ID_NAME.fullmatch(column.name):
        return True
    if values is None or column.kind != "text":
        return False
    return _labels_take_turns(values, codes)


def _steps_within_labels(series: Floats, codes: Ints) -> Floats:
    """The change from each row to the next row with the same label."""
    order = np.argsort(codes, kind="stable")
    has_same_label = np.diff(codes[order]) == 0
    return np.asarray(np.diff(series[order])[has_same_label])


def _spans_overlap(times: Floats, codes: Ints) -> bool:
    spans = pd.Series(times).groupby(codes).agg(["min", "max"]).sort_values("min")
    starts, ends = spans.to_numpy().T
    return bool((starts[1:] < ends[:-1]).any())


def _times_repeat_only_across_labels(times: Floats, codes: Ints) -> bool:
    """Whether times repeat or go back in the whole log, but not for any one label."""
    latest_so_far = np.maximum.accumulate(times)[:-1]
    repeats_in_all = (times[1:] <= latest_so_far).sum()
    repeats_within = (_steps_within_labels(times, codes) <= 0).sum()

    _, rows_per_time = np.unique(times, return_counts=True)
    passes = (np.diff(times) < 0).sum() + 1
    series_seen = max(rows_per_time.max(), passes)
    return bool(
        repeats_in_all > 0.1 * times.size
        and repeats_within <= 0.01 * repeats_in_all
        and np.unique(codes).size <= 3 * series_seen
    )


def _labels_take_turns(values: Floats, codes: Ints) -> bool:
    """Whether the labels alternate, and each one's readings are smoother than the whole."""
    n_labels = np.unique(codes).size
    if n_labels > LISTED or (np.diff(codes) != 0).mean() < 0.6:
        return False
    variation_within = np.nansum(abs(_steps_within_labels(values, codes)))
    variation_in_all = np.nansum(abs(np.diff(values)))
    in_strict_turn = (codes[n_labels:] == codes[:-n_labels]).mean() > 0.9
    share = 0.7 if in_strict_turn else 0.5 / n_labels
    return bool(variation_within < variation_in_all * share)


def _labels(column: Column) -> tuple[Ints, Texts]:
    """Each row's code, and the label of each code. Spaces around a label do not count."""
    codes, distinct = pd.factorize(column.texts)
    merged_codes, labels = pd.factorize(np.array([text.strip() for text in distinct], object))
    return merged_codes[codes], labels


def _listed(codes: Ints, labels: Texts) -> str:
    present, counts = np.unique(codes, return_counts=True)
    pairs = zip(present[:LISTED], counts, strict=False)
    text = ", ".join(f"{labels[code][:60]!r} ({count:,} rows)" for code, count in pairs)
    if present.size > LISTED:
        text += f" and {present.size - LISTED:,} more"
    return text
