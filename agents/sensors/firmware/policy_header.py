"""The C header of a policy or a controller: its table, its buckets, and the age that it keeps."""

import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from token_envs import checks
from token_envs.arrays import Array, Ints
from token_envs.layout import Layout, equal_rows, with_masks_obeyed

from ...policies.base import BasePolicy
from ...policies.controller import NumberedController
from ...policies.policy import Policy, tails_of
from ..rules.fitted.levels import given_edges
from ..rules.tuned.program import FIRST_RANDOM, MAX_COUNT
from ..rules.tuned.rule import period_of
from .templating import Code, identifier, render

MAX_SIGNED = 2**31 - 1
# How the header of each built-in system keeps its age. Any other takes its whole state.
AGES = {
    "TokenAoII-v0": "incorrect",
    "TokenAoI-v0": "since_delivery",
    "TokenTwoRateAoI-v0": "since_delivery",
    "TokenPower-v0": "since_delivery",
    "TokenVAoI-v0": "versions",
    "TokenHARQ-v0": "retransmitted",
}
# The fields that the header then works out by itself.
KEPT_FIELDS = {
    "incorrect": ("level", "held", "age"),
    "since_delivery": ("age",),
    "versions": ("age",),
    "retransmitted": ("age", "attempts"),
    "unknown": (),
}


class ConstantArray(NamedTuple):
    """A constant array."""

    name: str
    c_type: str
    values: list[int] | list[float]


class Field(NamedTuple):
    """A field of the system's state, as an argument of `decide`."""

    name: str
    argument: str
    low: int
    high: int
    is_kept: bool

    @property
    def parameter(self) -> str:
        """Its name where it is passed. A signed one becomes `argument` once it counts from 0."""
        return f"signed_{self.argument}" if self.low < 0 else self.argument

    @property
    def declaration(self) -> Code:
        """That with its type."""
        return Code(f"{'int32_t' if self.low < 0 else 'uint32_t'} {self.parameter}")


class Lookup(NamedTuple):
    """How the action is found: by a threshold on `age`, or in a table of `bits` per state.

    A controller's table holds instead the number of a *rule*. By rule there are its `next_nodes`,
    and its `actions`; or if any is random, the `odds` that the action is at least 1, 2 and so on.
    """

    table: ConstantArray
    position: Code
    age: Code | None = None
    bits: int = 0
    next_nodes: ConstantArray | None = None
    actions: ConstantArray | None = None
    odds: ConstantArray | None = None


class CBucket(NamedTuple):
    """A bucket, in the header's terms.

    Attributes:
        refill: What each slot adds in any case.
        odds: One more comes if a draw of 32 bits is at most this; never if it is 0.
        price: Of any update, if all cost the same. Otherwise see `prices`.
        prices: By action, or by state and action.
        applies: A bit for each state, unless the budget applies in all.
    """

    capacity: int
    refill: int
    odds: int
    price: int | None
    prices: ConstantArray | None
    prices_by_state: bool
    applies: ConstantArray | None


def policy_header(policy: Policy | NumberedController, prefix: str) -> str:
    layout = policy.layout
    origin = policy.origin
    sensor = origin.get("sensor")
    age = AGES.get(origin.get("env_id") or "", "unknown") if sensor is None else "incorrect"
    is_hidden = bool(origin.get("hidden"))
    age = "unknown" if is_hidden else age
    fields = _fields(layout, list(layout.fields)[-1:] if is_hidden else KEPT_FIELDS[age])
    offsets = _offsets(layout, fields)
    if isinstance(policy, Policy) and policy.deterministic:
        lookup = _lookup(policy, offsets)
    else:
        lookup = _lookup_of_rules(policy, offsets)
    rates = origin.get("rates", [])
    buckets = _buckets(layout, rates)

    labels = None
    edges = None
    if sensor is not None and sensor["labels"] is not None:
        labels = _constants(sensor["labels"])
    elif sensor is not None and sensor["edges"] is not None:
        edges = _table("edges", given_edges(sensor["edges"]))
    tables = [lookup.table, edges]
    if lookup.next_nodes:
        tables += [lookup.next_nodes, lookup.actions, lookup.odds]
    for bucket in buckets:
        tables += [bucket.prices, bucket.applies]

    about = _about(policy)
    has_probe = sensor is not None and bool(origin.get("reports_failure"))
    return render(
        "policy.h.j2",
        p=prefix,
        P=prefix.upper(),
        about=about,
        actions=_constants(layout.actions),
        labels=labels,
        edges=edges,
        tables=[table for table in tables if table is not None],
        fields=fields,
        highest={field.name: field.high for field in fields},
        step_parameters=_step_parameters(fields),
        decide_arguments=_decide_arguments(fields),
        state_index=_index(layout, layout.system_fields, offsets),
        lookup=lookup,
        buckets=buckets,
        age=age,
        has_probe=has_probe,
        last_action=Code(identifier(fields[-1].name)) if is_hidden else None,
        period=period_of(rates[0]) if has_probe else None,
        fingerprint=zlib.crc32(repr((about, tables, buckets)).encode()),
        first_random=FIRST_RANDOM,
    )


def _about(policy: BasePolicy) -> list[str]:
    origin = policy.origin
    lines = [
        f"System: {origin.get('env_id') or origin.get('rule', 'unregistered')}",
        f"Parameters: {origin.get('parameters')}",
        f"State: {policy.layout}",
    ]
    if "sensor" in origin:
        lines.append(f"Sensor: {origin['sensor']}")
    return lines


def _fields(layout: Layout, kept: Sequence[str]) -> list[Field]:
    arguments = _distinct([f"in_{identifier(name)}" for name in layout.system_fields])
    fields = []
    for (name, values), argument in zip(layout.system_fields.items(), arguments, strict=True):
        checks.integer(
            f"the highest value of {name}", values[-1], -MAX_SIGNED, MAX_SIGNED + (values[0] >= 0)
        )
        checks.integer(f"the lowest value of {name}", values[0], -MAX_SIGNED)
        fields.append(Field(name, argument, values[0], values[-1], name in kept))
    return fields


def _step_parameters(fields: list[Field]) -> Code:
    """The fields that the caller must supply, each after a comma."""
    return Code("".join(f", {field.declaration}" for field in fields if not field.is_kept))


def _decide_arguments(fields: list[Field]) -> Code:
    """Every field, from the sender's own member or from the caller, each after a comma."""
    sources = [f"s->{field.name}" if field.is_kept else field.parameter for field in fields]
    return Code("".join(f", {source}" for source in sources))


def _offsets(layout: Layout, fields: list[Field]) -> dict[str, Code]:
    """For each field of an observation, the C expression of its distance from its lowest value."""
    expressions = [f"s->bucket[{k}]" for k in range(len(layout.units))]
    expressions += [field.argument for field in fields]
    return dict(zip(layout.fields, map(Code, expressions), strict=True))


def _index(layout: Layout, names: Iterable[str], offsets: dict[str, Code]) -> Code:
    """The C expression of a position in a table over these fields, the last varying fastest."""
    terms = []
    stride = 1
    for name in reversed(list(names)):
        terms.append(f"{offsets[name]} * {stride}u" if stride > 1 else offsets[name])
        stride *= len(layout.fields[name])
    return Code(" + ".join(reversed(terms)) or "0")


def _lookup(policy: Policy, offsets: dict[str, Code]) -> Lookup:
    """Thresholds if they say it all, else a few bits per state."""
    layout = policy.layout
    actions = policy.probabilities.argmax(axis=-1)
    if layout.age is not None:
        by_age = np.moveaxis(actions, list(layout.fields).index(layout.age), -1)
        thresholds = (by_age == 0).sum(axis=-1)
        ages = np.arange(by_age.shape[-1])
        if np.array_equal(by_age, ages >= thresholds[..., None]):
            others = [name for name in layout.fields if name != layout.age]
            index = _index(layout, others, offsets)
            return Lookup(_table("thresholds", thresholds), index, age=offsets[layout.age])

    bits = next(bits for bits in (1, 2, 4, 8) if len(layout.actions) <= 2**bits)
    index = _index(layout, layout.fields, offsets)
    return Lookup(_table("table", _packed(actions, bits)), index, bits=bits)


def _lookup_of_rules(policy: Policy | NumberedController, offsets: dict[str, Code]) -> Lookup:
    """Where a controller has no answer, since it cannot get there, it idles and starts afresh."""
    layout = policy.layout
    if isinstance(policy, Policy):
        probabilities, next_nodes = policy.probabilities, np.zeros(layout.size, np.int64)
    else:
        probabilities, next_nodes = policy._arrays()
    by_node = probabilities.reshape(-1, layout.size, len(layout.actions))
    tails = tails_of(with_masks_obeyed(layout, by_node).reshape(next_nodes.size, -1))
    odds = np.rint(tails.clip(max=1) * MAX_COUNT).astype(np.int64)
    rows = np.column_stack([next_nodes.clip(0), odds])
    examples, rules = equal_rows(rows)
    odds = odds[examples]

    position = Code(f"s->node * {layout.size}u + {_index(layout, layout.fields, offsets)}")
    lookup = Lookup(_table("rules", rules), position, next_nodes=_table("next", rows[examples, 0]))
    if np.isin(odds, (0, MAX_COUNT)).all():
        return lookup._replace(actions=_table("actions", np.count_nonzero(odds, axis=1)))
    return lookup._replace(odds=_table("odds", odds))


def _buckets(layout: Layout, rates: Sequence[float]) -> list[CBucket]:
    if len(rates) != len(layout.units):
        raise ValueError(f"the policy must record a rate for each of its buckets, got {rates!r}")
    return [_bucket(layout, k, rate) for k, rate in enumerate(rates)]


def _bucket(layout: Layout, k: int, rate: float) -> CBucket:
    rate = checks.positive("a bucket's rate", rate)
    capacity = layout.shape[k] - 1
    if layout.units[k] == 1:
        refill, chance = divmod(rate, 1)
    else:
        refill, chance = round(rate * layout.units[k]), 0

    by_action = _prices_by_action(layout, k)
    price = None
    prices = None
    if by_action is None:
        prices = _table(f"prices_{k}", layout.prices[k])
    elif np.ptp(by_action[1:]):
        prices = _table(f"prices_{k}", by_action)
    else:
        price = int(by_action[1])

    applies = None
    if not layout.applies[k].all():
        applies = _table(f"applies_{k}", _packed(layout.applies[k], bits=1))
    return CBucket(
        capacity=capacity,
        refill=min(int(refill), capacity),
        odds=int(chance * MAX_COUNT),
        price=price,
        prices=prices,
        prices_by_state=by_action is None,
        applies=applies,
    )


def _prices_by_action(layout: Layout, k: int) -> Ints | None:
    """Each action's price, if that is the same wherever the action can be charged."""
    prices = layout.prices[k]
    highest = prices.max(axis=0)
    is_charged = layout.possible & layout.applies[k, :, None]
    if (prices == highest)[is_charged].all():
        return np.asarray(highest)
    return None


def _table(name: str, values: ArrayLike) -> ConstantArray:
    flat = np.ravel(values)
    c_type = "double" if flat.dtype.kind == "f" else f"{np.min_scalar_type(flat.max()).name}_t"
    return ConstantArray(name, c_type, flat.tolist())


def _packed(table: Array, bits: int) -> Array:
    """Bytes that hold `bits` for each entry, the first entry in the lowest bits."""
    entry_bits = np.ravel(table)[:, None] >> np.arange(bits) & 1
    return np.packbits(entry_bits, bitorder="little")


def _constants(labels: Sequence[str]) -> list[str]:
    return _distinct([identifier(label).upper() for label in labels])


def _distinct(names: list[str]) -> list[str]:
    """Number the names if cleaning them made any two alike."""
    if len(set(names)) == len(names):
        return names
    return [f"{name}_{i}" for i, name in enumerate(names)]
