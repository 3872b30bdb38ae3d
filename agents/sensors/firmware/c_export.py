"""Write a deterministic policy as a self-contained C99 header."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.layout import Layout

from ...policies.policy import Policy
from ...support.files import PathLike, write_text
from ..rules.levels import given_edges
from ..rules.tuned.rule import SendingRule
from . import c_tracking
from .c_text import comment, identifier, template
from .c_tuned import tuned_header


def export_c(policy: Policy | SendingRule, path: PathLike, name: str | None = None) -> str:
    """Write a policy as a C99 header that needs no allocation.

    Args:
        policy: A rule from `tune`, or a deterministic policy, solved, learned or fitted.
        path: The header to write.
        name: The prefix of its identifiers. By default, the file's name.

    Returns:
        The prefix, as cleaned for C.

    Raises:
        ValueError: If the policy is randomised, or its `origin` is damaged.
        OSError: If the file cannot be written.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import export_c, solve
        >>> export_c(solve(gym.make("token_envs:TokenAoII-v0")).policy, "sender.h")
        'sender'
    """
    policy = getattr(policy, "policy", policy)
    prefix = re.sub(r"^(?![a-z])", "rule_", identifier(name or Path(path).stem).lower())
    if isinstance(policy, SendingRule):
        write_text(path, tuned_header(policy, prefix))
        return prefix
    if not isinstance(policy, Policy):
        raise ValueError(f"only the Policy of one sensor can be exported, got {policy!r}")
    if not policy.deterministic:
        raise ValueError(
            "only a deterministic policy can be exported, and this one is randomised; solve with "
            "a b_max of at least 1"
        )
    try:
        text = _header(policy, prefix)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"the policy's origin is incomplete or damaged: {error!r}") from None
    write_text(path, text)
    return prefix


def _header(policy: Policy, prefix: str) -> str:
    layout, origin = policy.layout, policy.origin
    names = _distinct([f"in_{identifier(field)}" for field in layout.system_fields])
    arguments = dict(zip(layout.system_fields, names, strict=True))
    tables, decide = _lookup(policy, prefix, arguments)
    members, start, more_tables, refills = _buckets(layout, origin.get("rates", []), prefix)
    if len(layout.actions) > 2:
        tables.insert(0, _numbered(f"{prefix}_action", layout.actions))
    tracking, code, sensor_tables = _tracking(policy, prefix, arguments)
    members += tracking.members
    about = [f"System: {origin.get('env_id') or origin.get('rule', 'unregistered')}"]
    about += [f"Parameters: {origin.get('parameters')}", f"State: {layout}"]
    about += [f"Sensor: {origin['sensor']}"] if "sensor" in origin else []
    return template("header.h.in").substitute(
        p=prefix,
        P=prefix.upper(),
        about="\n".join(map(comment, about)),
        returns=_returns(layout.actions),
        usage=Template(tracking.usage).substitute(p=prefix),
        members="\n".join(f"    {member};" for member in members or ["uint8_t unused"]),
        tables="\n\n".join(tables + more_tables + sensor_tables),
        start=start,
        parameters="".join(f", uint32_t {argument}" for argument in names),
        decide="\n".join(f"    {line}" for line in decide + refills),
        tracking=code,
    )


def _returns(actions: Sequence[str]) -> str:
    if len(actions) == 2:
        return "send an update if it returns 1"
    return "take the action that it returns"


def _numbered(prefix: str, labels: Sequence[str], suffix: str = "") -> str:
    names = _distinct([f"{prefix}_{identifier(label)}".upper() for label in labels])
    return "\n".join(f"#define {name} {i}{suffix}" for i, name in enumerate(names))


def _lookup(policy: Policy, prefix: str, arguments: dict[str, str]) -> tuple[list[str], list[str]]:
    """Thresholds if they say it all, else a few bits per state. Inputs are clamped."""
    layout, lines, offsets = policy.layout, [], {}
    for k, field in enumerate(list(layout.fields)[: len(layout.units)]):
        offsets[field] = f"s->bucket[{k}]"
    for (field, argument), values in zip(
        arguments.items(), layout.system_fields.values(), strict=True
    ):
        checks.integer(f"the highest value of {field}", values[-1], 0, 2**31)
        lines.append(f"if ({argument} > {values[-1]}u) {argument} = {values[-1]}u;")
        if values[0]:
            lines.append(f"{argument} = {argument} < {values[0]}u ? 0 : {argument} - {values[0]}u;")
        offsets[field] = argument

    def index(fields: Any) -> str:
        terms, stride = [], 1
        for field in reversed(list(fields)):
            terms.append(f"{offsets[field]} * {stride}u" if stride > 1 else offsets[field])
            stride *= len(layout.fields[field])
        return " + ".join(reversed(terms)) or "0"

    if not layout.applies.all() or any(
        _by_action(layout, k) is None for k in range(len(layout.units))
    ):
        lines.append(f"const uint32_t state = {index(layout.system_fields)};")
    actions = policy.probabilities.argmax(axis=-1)
    if layout.age is not None:
        by_age = np.moveaxis(actions, list(layout.fields).index(layout.age), -1)
        waits = (by_age == 0).sum(axis=-1)
        if np.array_equal(by_age, np.arange(by_age.shape[-1]) >= waits[..., None]):
            cell = index(field for field in layout.fields if field != layout.age)
            lines.append(f"const int send = {offsets[layout.age]} >= {prefix}_thresholds[{cell}];")
            return [_array(f"{prefix}_thresholds", waits)], lines
    lines.append(f"const uint32_t cell = {index(layout.fields)};")
    width = next(bits for bits in (1, 2, 4, 8) if len(layout.actions) <= 2**bits)
    lines.append(f"const int send = {_entry(f'{prefix}_table', 'cell', width)};")
    return [_array(f"{prefix}_table", _packed(actions, width))], lines


def _by_action(layout: Layout, bucket: int) -> Any:
    """Each action's price, if that is the same wherever the action can be charged."""
    prices, charged = layout.prices[bucket], layout.possible & layout.applies[bucket, :, None]
    return prices.max(axis=0) if (prices == prices.max(axis=0))[charged].all() else None


def _buckets(
    layout: Layout, rates: Any, prefix: str
) -> tuple[list[str], str, list[str], list[str]]:
    """The struct's members and initialiser, the tables, and the statements of one slot."""
    if len(rates) != len(layout.units):
        raise ValueError(f"the policy must record a rate for each of its buckets, got {rates!r}")
    members, start = (
        [f"uint32_t bucket[{len(rates)}]"] * bool(rates),
        ".bucket = {0}" if rates else "0",
    )
    tables, lines = [], ["(void)s;"] * (not rates)
    for k, (unit, rate) in enumerate(zip(layout.units, rates, strict=True)):
        rate, level = checks.positive("a bucket's rate", rate), f"s->bucket[{k}]"
        capacity, prices, name = layout.shape[k] - 1, _by_action(layout, k), f"{prefix}_prices_{k}"
        if prices is not None and not np.ptp(prices[1:]):
            steps = [f"if (send) {level} -= {prices[1]}u;"]
        else:
            tables.append(_array(name, layout.prices[k] if prices is None else prices))
            row = f"state * {len(layout.actions)}u + " if prices is None else ""
            steps = [f"{level} -= {name}[{row}(uint32_t)send];"]
        whole, chance = divmod(rate, 1) if unit == 1 else (round(rate * unit), 0)
        gain = f"{min(int(whole), capacity)}u"
        if chance:
            steps += [f"s->random ^= s->random {shift};" for shift in ("<< 13", ">> 17", "<< 5")]
            drawn = f"s->random <= {int(chance * (2**32 - 1))}u"
            gain = f"{gain} + ({drawn})" if whole else drawn
            members, start = [members[0], "uint32_t random"], ".random = 2463534242u"
        steps += [f"{level} += {gain};", f"if ({level} > {capacity}u) {level} = {capacity}u;"]
        if not layout.applies[k].all():
            tables.append(_array(f"{prefix}_applies_{k}", _packed(layout.applies[k])))
            condition = _entry(f"{prefix}_applies_{k}", "state")
            steps = [f"if ({condition}) {{", *(f"    {step}" for step in steps), "}"]
        lines += steps
    return members, start, tables, lines


def _tracking(
    policy: Policy, prefix: str, arguments: dict[str, str]
) -> tuple[c_tracking.Tracking, str, list[str]]:
    """The kind of age, the step and acknowledgement functions, and the sensor's tables."""
    sensor, env_id, tables = policy.origin.get("sensor"), policy.origin.get("env_id"), []
    tracking, extra = c_tracking.UNKNOWN, {}
    if sensor is not None or env_id == "TokenAoII-v0":
        tracking = c_tracking.INCORRECT
        extra = {"inputs": "uint32_t level", "level": "    s->level = level;"}
    elif env_id in ("TokenAoI-v0", "TokenTwoRateAoI-v0", "TokenPower-v0"):
        tracking, extra = c_tracking.SINCE_DELIVERY, {"growth": "1"}
    elif env_id == "TokenHARQ-v0":
        tracking, extra = (
            c_tracking.RETRANSMITTED,
            {"most": str(policy.layout.fields["attempts"][-1])},
        )
    elif env_id == "TokenVAoI-v0":
        tracking = c_tracking.SINCE_DELIVERY
        extra = {"inputs": ", int new_version", "growth": "new_version"}

    if sensor is not None and sensor["labels"] is not None:
        tables.append(_numbered(f"{prefix}_level", sensor["labels"], "u"))
    elif sensor is not None and sensor["edges"] is not None:
        edges = given_edges(sensor["edges"])
        tables.append(_array(f"{prefix}_edges", edges))
        extra["inputs"] = "double reading"
        extra["level"] = (
            "    if (reading == reading) { /* NaN is a missing reading: the level stays */\n"
            "        s->level = 0;\n"
            f"        while (s->level < {edges.size}u && reading >= {prefix}_edges[s->level])\n"
            "            s->level++;\n"
            "    }"
        )
    given = [argument for field, argument in arguments.items() if field not in tracking.owns]
    passed = [
        f"s->{field}" if field in tracking.owns else name for field, name in arguments.items()
    ]
    values = {"inputs": "".join(f", uint32_t {argument}" for argument in given)} | extra
    if tracking.owns:
        values["high"] = str(policy.layout.fields["age"][-1])
    code = Template(tracking.code).substitute(values, p=prefix, fields=", ".join(["", *passed]))
    return tracking, code.replace("+= 1 && ", "+= "), tables


def _array(name: str, values: Any) -> str:
    flat = np.ravel(values)
    kind = "double" if flat.dtype.kind == "f" else f"{np.min_scalar_type(flat.max()).name}_t"
    body = textwrap.fill(
        ", ".join(map(repr, flat.tolist())),
        96,
        initial_indent="    ",
        subsequent_indent="    ",
        break_on_hyphens=False,
    )
    return f"static const {kind} {name}[{flat.size}] = {{\n{body}\n}};"


def _packed(table: Any, width: int = 1) -> Any:
    """`width` bits to an entry."""
    return np.packbits(np.ravel(table)[:, None] >> np.arange(width) & 1, bitorder="little")


def _entry(array: str, index: str, width: int = 1) -> str:
    each, scale = 8 // width, f" * {width}" * (width > 1)
    byte = f"{array}[{index} >> {each.bit_length() - 1}]"
    return f"({byte} >> ({index} & {each - 1}){scale}) & {2**width - 1}"


def _distinct(names: list[str]) -> list[str]:
    """Number the names if cleaning them made any two alike."""
    return names if len(set(names)) == len(names) else [f"{n}_{i}" for i, n in enumerate(names)]
