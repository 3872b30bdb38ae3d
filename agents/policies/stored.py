"""The stored form of a policy. docs/formats.md describes it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.actions import action_names
from token_envs.arrays import Floats
from token_envs.buckets import MAX_SIZE
from token_envs.fleets.layout import FleetLayout
from token_envs.fleets.model import MAX_KINDS, MAX_SENSORS
from token_envs.layout import Layout

from ..support.files import PathLike, read_json, write_json
from ..support.limits import check_size

FLEET_VERSION = 3
MAX_ENTRIES = 200_000_000


def write(path: PathLike, layout: Layout, table: Floats, origin: dict[str, Any]) -> None:
    """In version 1 if that can hold it, so that earlier releases read it too."""
    version, content = layout_entries(layout)
    content["table"] = runs(table.reshape(layout.size, -1).T)
    write_json(path, "policy", version, {"origin": origin} | content)


@contextmanager
def opened(path: PathLike) -> Iterator[dict[str, Any]]:
    """The file's entries. What goes wrong in reading them is reported as damage."""
    document = read_json(path, "policy", FLEET_VERSION)
    try:
        yield document
    except KeyError as error:
        raise ValueError(f"{path} is a damaged policy file: it has no entry {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is a damaged policy file: {error}") from None


def parse(document: dict[str, Any]) -> tuple[Layout, Floats, dict[str, Any]]:
    layout = parse_layout(document, document["version"])
    count = len(layout.actions)
    table = expand(document["table"], layout.size * (count if count > 2 else 1))
    return layout, table.reshape(-1, layout.size).T, dict(document["origin"])


def layout_entries(layout: Layout) -> tuple[int, dict[str, Any]]:
    """The first version that can hold a layout, and the entries that do."""
    buckets = [
        {"unit": unit, "applies": runs(applies)}
        for unit, applies in zip(layout.units, layout.applies, strict=True)
    ]
    content: dict[str, Any] = {
        "fields": [[name, values[0], values[-1]] for name, values in layout.fields.items()],
        "age": layout.age,
        "buckets": buckets,
    }
    plain = Layout.plain(layout.fields, layout.units, layout.applies, layout.can_update, layout.age)
    if layout.actions == plain.actions and np.array_equal(layout.spends, plain.spends):
        return 1, content | {"can_update": runs(layout.can_update)}
    for bucket, spends in zip(buckets, layout.spends, strict=True):
        bucket["spends"] = runs(spends.T)
    return 2, content | {"actions": layout.actions, "allowed": runs(layout.possible.T)}


def parse_layout(document: dict[str, Any], version: int) -> Layout:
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
    applies = np.array([expand(b["applies"], states) > 0 for b in buckets], bool).reshape(
        -1, states
    )
    age = None if age is None else checks.choice("age field", age, list(fields)[len(buckets) :])
    if version == 1:
        return Layout.plain(fields, units, applies, expand(document["can_update"], states) > 0, age)

    actions, size = action_names(document["actions"]), math.prod(shape)
    count = len(actions)
    check_size(size * max(count, len(buckets)), MAX_ENTRIES, "states times actions")
    check_size(states * count * len(buckets), MAX_ENTRIES, "spends")
    spends = np.array(
        [expand(b["spends"], states * count, below(MAX_SIZE + 1)) for b in buckets], np.int64
    )
    possible = expand(document["allowed"], states * count).reshape(count, states).T > 0
    spends = spends.reshape(-1, count, states).transpose(0, 2, 1)
    if not possible[:, 0].all() or spends[..., 0].any():
        raise ValueError("idling must be allowed and free in every state")
    return Layout(fields, units, applies, spends, possible, age, actions)


def fleet_entries(layout: FleetLayout) -> dict[str, Any]:
    kinds = [
        {"weight": weight} | layout_entries(kind)[1]
        for kind, weight in zip(layout.kinds, layout.weights, strict=True)
    ]
    return {"channels": layout.channels, "sensors": layout.sensors, "kinds": kinds}


def parse_fleet(document: dict[str, Any]) -> FleetLayout:
    kinds, weights, cells = list[Layout](), [], 0
    checks.integer("the number of kinds", len(document["kinds"]), 1, MAX_KINDS)
    checks.integer("the number of sensors", len(document["sensors"]), 1, MAX_SENSORS)
    for entries in document["kinds"]:
        kinds.append(parse_layout(entries, 1 + ("actions" in entries)))
        checks.integer("a sensor's number of actions", len(kinds[-1].actions), 2, 2)
        check_size(cells := cells + kinds[-1].size)
        weights.append(checks.positive("a weight", entries["weight"]))
    sensors = [below(len(kinds))("a sensor's kind", kind) for kind in document["sensors"]]
    channels = checks.integer("channels", document["channels"], 1, MAX_SENSORS)
    return FleetLayout(tuple(kinds), np.array(weights), np.array(sensors), channels)


def below(end: int) -> Any:
    """A check for whole numbers from 0."""
    return lambda name, value: checks.integer(name, value, 0, end - 1)


def runs(array: Any) -> dict[str, Any]:
    """Run-length encoding: a threshold policy is mostly long runs."""
    flat = np.ravel(array).astype(np.float64)
    starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]))
    values = [int(v) if v.is_integer() and abs(v) < 2**53 else v for v in flat[starts].tolist()]
    return {"values": values, "counts": np.diff(starts, append=flat.size)}


def expand(encoded: dict[str, Any], size: int, read: Any = checks.probability) -> Floats:
    values = [read("a table entry", value) for value in encoded["values"]]
    counts = [checks.integer("a run's length", count, 1) for count in encoded["counts"]]
    if sum(counts) != size or len(counts) != len(values):
        raise ValueError(f"a table must have {size:,} entries, and one value for each count")
    return np.repeat(values, counts)
