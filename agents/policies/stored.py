"""The stored form of a policy. docs/formats.md describes it."""

import math
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.actions import action_names
from token_envs.arrays import Floats
from token_envs.buckets import MAX_SIZE
from token_envs.layout import Layout

from ..support.files import PathLike, read_json, write_json
from ..support.limits import check_size

VERSION = 2
MAX_ENTRIES = 200_000_000


def write(path: PathLike, layout: Layout, table: Floats, origin: dict[str, Any]) -> None:
    """In version 1 if that can hold it, so that earlier releases read it too."""
    buckets = [
        {"unit": unit, "applies": _runs(applies)}
        for unit, applies in zip(layout.units, layout.applies, strict=True)
    ]
    content: dict[str, Any] = {
        "origin": origin,
        "fields": [[name, values[0], values[-1]] for name, values in layout.fields.items()],
        "age": layout.age,
        "buckets": buckets,
    }
    plain = Layout.plain(layout.fields, layout.units, layout.applies, layout.can_update, layout.age)
    if layout.actions == plain.actions and np.array_equal(layout.spends, plain.spends):
        content |= {"can_update": _runs(layout.can_update), "table": _runs(table)}
        return write_json(path, "policy", 1, content)
    for bucket, spends in zip(buckets, layout.spends, strict=True):
        bucket["spends"] = _runs(spends.T)
    content |= {"actions": layout.actions, "allowed": _runs(layout.possible.T)}
    content["table"] = _runs(table.reshape(layout.size, -1).T)
    return write_json(path, "policy", VERSION, content)


def read(path: PathLike) -> tuple[Layout, Floats, dict[str, Any]]:
    document = read_json(path, "policy", VERSION)
    try:
        return _parse(document)
    except KeyError as error:
        raise ValueError(f"{path} is a damaged policy file: it has no entry {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is a damaged policy file: {error}") from None


def _parse(document: dict[str, Any]) -> tuple[Layout, Floats, dict[str, Any]]:
    fields = {
        str(name): range(
            checks.integer("a field's lowest value", low, 0),
            checks.integer("a field's highest value", high, low, 2**62) + 1,
        )
        for name, low, high in document["fields"]
    }
    shape, buckets = [len(values) for values in fields.values()], document["buckets"]
    check_size(math.prod(shape))
    if not len(buckets) < len(fields) == len(document["fields"]) <= 32:
        raise ValueError("it must have up to 32 distinct fields, and more fields than buckets")
    states, age = math.prod(shape[len(buckets) :]), document["age"]
    units = tuple(checks.integer("a bucket's unit", b["unit"], 1, 2**32) for b in buckets)
    applies = np.array([_expand(b["applies"], states) > 0 for b in buckets], bool).reshape(
        -1, states
    )
    age = None if age is None else checks.choice("age field", age, list(fields)[len(buckets) :])
    if document["version"] == 1:
        layout = Layout.plain(
            fields, units, applies, _expand(document["can_update"], states) > 0, age
        )
        return layout, _expand(document["table"], layout.size), dict(document["origin"])

    actions, size = action_names(document["actions"]), math.prod(shape)
    count = len(actions)
    check_size(size * max(count, len(buckets)), MAX_ENTRIES, "states times actions")
    check_size(states * count * len(buckets), MAX_ENTRIES, "spends")
    spends = np.array([_expand(b["spends"], states * count, _spend) for b in buckets], np.int64)
    possible = _expand(document["allowed"], states * count).reshape(count, states).T > 0
    spends = spends.reshape(-1, count, states).transpose(0, 2, 1)
    if not possible[:, 0].all() or spends[..., 0].any():
        raise ValueError("idling must be allowed and free in every state")
    table = _expand(document["table"], size * (count if count > 2 else 1)).reshape(-1, size).T
    layout = Layout(fields, units, applies, spends, possible, age, actions)
    return layout, table, dict(document["origin"])


def _spend(name: str, value: object) -> float:
    return checks.integer(name, value, 0, MAX_SIZE)


def _runs(array: Any) -> dict[str, Any]:
    """Run-length encoding: a threshold policy is mostly long runs."""
    flat = np.ravel(array).astype(np.float64)
    starts = np.flatnonzero(np.diff(flat, prepend=np.nan) != 0)
    values = [int(value) if value.is_integer() else value for value in flat[starts].tolist()]
    return {"values": values, "counts": np.diff(starts, append=flat.size)}


def _expand(runs: dict[str, Any], size: int, read: Any = checks.probability) -> Floats:
    values = [read("a table entry", value) for value in runs["values"]]
    counts = [checks.integer("a run's length", count, 1) for count in runs["counts"]]
    if sum(counts) != size or len(counts) != len(values):
        raise ValueError(f"a table must have {size:,} entries, and one value for each count")
    return np.repeat(values, counts)
