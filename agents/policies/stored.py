"""The stored forms of a policy and of a controller. docs/formats.md describes them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from token_envs import checks
from token_envs.actions import IDLE, action_names
from token_envs.arrays import Bools, Floats, Ints
from token_envs.buckets import MAX_SIZE
from token_envs.layout import Layout

from ..support.files import Document, PathLike, read_json, write_json
from .base import MAX_STATES, check_size

FLEET_VERSION = 3
NEWEST_VERSION = 4
CONTROLLER_VERSION = 1
NO_NODE = -1  # follows a node and an observation for which a controller has no answer
MAX_ENTRIES = 200_000_000
MAX_FIELDS = 32

Check = Callable[[str, object], float]


def write_policy(
    path: PathLike, layout: Layout, table: Floats, origin: Document, reachable: Bools | None
) -> None:
    """Write version 1 if that can hold the policy, so that earlier releases read it too."""
    version, entries = layout_entries(layout)
    if reachable is not None:
        entries["reachable"] = encode_runs(reachable)
    by_action = table.reshape(layout.size, -1).T
    write_json(
        path, "policy", version, {"origin": origin, **entries, "table": encode_runs(by_action)}
    )


def parse_reachable(document: Document, layout: Layout) -> Bools | None:
    """By system state, if the file says."""
    if "reachable" not in document:
        return None
    return decode_runs(document["reachable"], len(layout.possible)) > 0


def write_controller(
    path: PathLike,
    layout: Layout,
    probabilities: Floats,
    next_nodes: Ints,
    origin: Document,
    can_occur: Bools | None,
) -> None:
    """The arrays have a row for each node and then each observation."""
    layout_version, entries = layout_entries(layout)
    content = {
        "origin": origin,
        "layout_version": layout_version,
        **entries,
        "nodes": next_nodes.size // layout.size,
        "table": encode_runs(probabilities.T),
        "next_nodes": encode_runs(next_nodes),
    }
    if can_occur is not None:
        content["reachable"] = encode_runs(can_occur)
    write_json(path, "controller", CONTROLLER_VERSION, content)


def read_controller(path: PathLike) -> tuple[Layout, Floats, Ints, Document, Bools | None]:
    """What `write_controller` was given."""
    with opened(path, "controller", CONTROLLER_VERSION) as document:
        layout_version = checks.integer(
            "layout_version", document["layout_version"], 1, NEWEST_VERSION
        )
        layout = parse_layout(document, layout_version)
        n_nodes = checks.integer("nodes", document["nodes"], 1, MAX_STATES // layout.size)
        n_pairs = n_nodes * layout.size
        n_entries = n_pairs * len(layout.actions)
        check_size(n_entries, MAX_ENTRIES, "states times actions")

        probabilities = decode_runs(document["table"], n_entries).reshape(-1, n_pairs).T
        if abs(probabilities.sum(axis=1) - 1).max() > 1e-9:
            raise ValueError("each row of its table must sum to 1")
        is_node = partial(checks.integer, least=NO_NODE, most=n_nodes - 1)
        next_nodes = decode_runs(document["next_nodes"], n_pairs, is_node).astype(np.int64)
        can_occur = None
        if "reachable" in document:
            can_occur = decode_runs(document["reachable"], n_pairs) > 0
        return layout, probabilities, next_nodes, dict(document["origin"]), can_occur


@contextmanager
def opened(
    path: PathLike, kind: str = "policy", newest: int = NEWEST_VERSION
) -> Iterator[Document]:
    """Yield a file's entries. What goes wrong in parsing them is reported as damage."""
    document = read_json(path, kind, newest)
    try:
        yield document
    except KeyError as error:
        raise ValueError(f"{path} is a damaged {kind} file: it has no entry {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is a damaged {kind} file: {error}") from None


def layout_entries(layout: Layout) -> tuple[int, Document]:
    """The first format version that can hold a layout, and the entries that do."""
    buckets: list[Document] = [
        {"unit": unit, "applies": encode_runs(applies)}
        for unit, applies in zip(layout.units, layout.applies, strict=True)
    ]
    entries: Document = {
        "fields": [[name, values[0], values[-1]] for name, values in layout.fields.items()],
        "age": layout.age,
        "buckets": buckets,
    }
    simplest = Layout.plain(
        layout.fields, layout.units, layout.applies, layout.can_update, layout.age
    )
    is_simplest = layout.actions == simplest.actions and layout.idle == IDLE
    if is_simplest and np.array_equal(layout.spends, simplest.spends):
        entries["can_update"] = encode_runs(layout.can_update)
        return 1, entries

    for bucket, spends in zip(buckets, layout.spends, strict=True):
        bucket["spends"] = encode_runs(spends.T)
    entries["actions"] = layout.actions
    entries["allowed"] = encode_runs(layout.possible.T)
    if layout.idle == IDLE:
        return 2, entries
    return 4, entries | {"idle": layout.idle, "fallbacks": encode_runs(layout.fallbacks)}


def parse_layout(document: Document, version: int) -> Layout:
    """The layout that `layout_entries` wrote. Each size is checked before anything is expanded."""
    fields = _parse_fields(document["fields"])
    shape = [len(values) for values in fields.values()]
    check_size(math.prod(shape))
    buckets = document["buckets"]
    n_buckets = len(buckets)
    if not n_buckets < len(fields) == len(document["fields"]) <= MAX_FIELDS:
        raise ValueError(
            f"it must have up to {MAX_FIELDS} distinct fields, and more fields than buckets"
        )

    n_states = math.prod(shape[n_buckets:])  # of the system
    units = tuple(checks.integer("a bucket's unit", bucket["unit"], 1, 2**32) for bucket in buckets)
    applies = np.zeros((n_buckets, n_states), np.bool_)
    for k, bucket in enumerate(buckets):
        applies[k] = decode_runs(bucket["applies"], n_states) > 0
    age = document["age"]
    if age is not None:
        checks.choice("age field", age, list(fields)[n_buckets:])
    if version == 1:
        can_update = decode_runs(document["can_update"], n_states) > 0
        return Layout.plain(fields, units, applies, can_update, age)

    actions = action_names(document["actions"])
    n_actions = len(actions)
    n_pairs = n_states * n_actions
    check_size(math.prod(shape) * max(n_actions, n_buckets), MAX_ENTRIES, "states times actions")
    check_size(n_pairs * n_buckets, MAX_ENTRIES, "spends")
    spends = np.zeros((n_buckets, n_states, n_actions), np.int64)
    for k, bucket in enumerate(buckets):
        flat = decode_runs(bucket["spends"], n_pairs, integer_below(MAX_SIZE + 1))
        spends[k] = flat.reshape(n_actions, n_states).T
    possible = decode_runs(document["allowed"], n_pairs).reshape(n_actions, n_states).T > 0
    idle, fallbacks = IDLE, np.full(n_states, IDLE)
    if version > FLEET_VERSION:
        idle = document["idle"]
        is_action = integer_below(n_actions)
        fallbacks = decode_runs(document["fallbacks"], n_states, is_action).astype(np.int64)
        if idle is not None and (fallbacks != is_action("idle", idle)).any():
            raise ValueError("the idle action must be the fallback in every state")
    states = np.arange(n_states)
    if not possible[states, fallbacks].all() or spends[:, states, fallbacks].any():
        raise ValueError("idling must be allowed and free in every state")
    return Layout(fields, units, applies, spends, possible, age, actions, idle, fallbacks)


def _parse_fields(entries: Iterable[Sequence[object]]) -> dict[str, range]:
    fields = {}
    for name, low, high in entries:
        low = checks.integer("a field's lowest value", low, -(2**62))
        high = checks.integer("a field's highest value", high, low, 2**62)
        fields[str(name)] = range(low, high + 1)
    return fields


def parse_table(document: Document, layout: Layout) -> Floats:
    """The probabilities by observation and action. Of two actions, only the second's are stored."""
    n_actions = len(layout.actions)
    n_columns = n_actions if n_actions > 2 else 1
    flat = decode_runs(document["table"], layout.size * n_columns)
    return flat.reshape(n_columns, layout.size).T


def integer_below(end: int) -> Callable[[str, object], int]:
    """A check for the whole numbers from 0 up to, but without, `end`."""
    return lambda name, value: checks.integer(name, value, 0, end - 1)


def encode_runs(array: ArrayLike) -> Document:
    """Run-length encoding of a flattened array. A threshold policy is mostly long runs."""
    flat = np.ravel(array).astype(np.float64)
    begins_run = np.append(True, flat[1:] != flat[:-1])
    starts = np.flatnonzero(begins_run)
    values = [_shortest_form(value) for value in flat[starts].tolist()]
    return {"values": values, "counts": np.diff(starts, append=flat.size)}


def _shortest_form(value: float) -> float:
    if value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value


def decode_runs(encoded: Document, size: int, check: Check = checks.probability) -> Floats:
    """The flat array that `encode_runs` was given. Its `size` entries must pass `check`."""
    values = [check("a table entry", value) for value in encoded["values"]]
    counts = [checks.integer("a run's length", count, 1) for count in encoded["counts"]]
    if sum(counts) != size or len(counts) != len(values):
        raise ValueError(f"a table must have {size:,} entries, and one value for each count")
    return np.repeat(values, counts)
