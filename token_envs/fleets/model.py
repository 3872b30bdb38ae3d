"""A fleet: a list of sensors, each a registered system, and the channels that they share."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np

from .. import checks
from ..layout import OBSERVATIONS
from ..model import Model, build
from ..registration import ENTRY_POINT
from .layout import FleetLayout

MAX_SENSORS, MAX_KINDS, MAX_KIND_STATES = 100_000, 10_000, 10_000_000
PARAMETERS = ("n_sensors", "channels", "sensors", "observation")
MIX = (
    {"id": "TokenAoI-v0", "p_s": 0.9, "alpha": 0.3},
    {"id": "TokenAoI-v0", "p_s": 0.4, "alpha": 0.3},
    {"id": "TokenAoI-v0", "p_s": 0.7, "alpha": 0.1, "weight": 3},
    {"id": "TokenAoII-v0", "p_r": 0.9, "alpha": 0.2, "weight": 2},
    {"id": "TokenVAoI-v0", "p_g": 0.5, "alpha": 0.2, "weight": 2},
)
EXAMPLE = "{'id': 'TokenAoI-v0', 'p_s': 0.9, 'count': 5}"


@dataclass(frozen=True, eq=False)
class Fleet:
    """Sensors that move independently. The cost is the mean of their costs times their weights.

    Attributes:
        kinds: The `Model` of each kind of sensor.
        layout: Each sensor's kind, each kind's weight, and the channels.
        parameters: The arguments that it was made from.
        observation: How environments show a state: "discrete" or "scaled".
    """

    kinds: tuple[Model, ...]
    layout: FleetLayout
    parameters: dict[str, Any]
    observation: str = "discrete"
    env_id = "TokenFleet-v0"

    @cached_property
    def digest(self) -> str:
        """Tells fleets apart by their sensors' tables, buckets and weights, and their channels."""
        kinds = [(kind.system.digest, kind.buckets) for kind in self.kinds]
        layout = self.layout
        text = repr((kinds, layout.weights.tolist(), layout.sensors.tolist(), layout.channels))
        return hashlib.sha256(text.encode()).hexdigest()[:16]


def build_fleet(
    n_sensors: int | None = None,
    channels: int = 1,
    sensors: Sequence[Mapping[str, Any]] | None = None,
    observation: str = "discrete",
    **unknown: Any,
) -> Fleet:
    """The fleet of `sensors`, or else `n_sensors` of the built-in mix."""
    for name in unknown:
        checks.choice("fleet parameter", name, [*PARAMETERS, "strict", "render_mode"])
    channels = checks.integer("channels", channels, 1, MAX_SENSORS)
    checks.choice("observation", observation, OBSERVATIONS)
    if sensors is None:
        size = checks.integer("n_sensors", 10 if n_sensors is None else n_sensors, 1, MAX_SENSORS)
        given: dict[str, Any] = {"n_sensors": size}
        entries, order = MIX[:size], np.arange(size) % len(MIX)
    else:
        order = np.arange(len(counts := _counts(sensors))).repeat(counts)
        if n_sensors not in (None, order.size):
            raise ValueError(
                f"n_sensors is for the built-in mix, so leave it out: got n_sensors={n_sensors!r} "
                f"beside a list of {order.size:,} sensors"
            )
        entries = tuple(dict(entry) for entry in sensors)
        given = {"sensors": list(entries)}
    kinds, weights, kind_of = _kinds(entries)
    layouts = tuple(kind.layout for kind in kinds)
    layout = FleetLayout(layouts, np.array(weights), np.array(kind_of)[order], channels)
    given |= {"channels": channels} | (
        {} if observation == "discrete" else {"observation": observation}
    )
    return Fleet(kinds, layout, given, observation)


def _counts(sensors: Any) -> list[int]:
    if not isinstance(sensors, list | tuple) or not sensors:
        raise ValueError(
            f"sensors must be a list of one or more, such as [{EXAMPLE}], got {sensors!r}"
        )
    counts = []
    for i, entry in enumerate(sensors):
        if not isinstance(entry, Mapping) or not isinstance(entry.get("id"), str):
            raise ValueError(
                f"sensors[{i}] must be a dict with an id, such as {EXAMPLE}, got {entry!r}"
            )
        counts.append(checks.integer(f"the count of sensors[{i}]", entry.get("count", 1), 1))
    if sum(counts) > MAX_SENSORS:
        raise ValueError(f"the fleet has {sum(counts):,} sensors; the limit is {MAX_SENSORS:,}")
    return counts


def _kinds(
    entries: Sequence[Mapping[str, Any]],
) -> tuple[tuple[Model, ...], list[float], list[int]]:
    """Each kind's model and weight, and each entry's kind. Equal entries are built once."""
    numbers, firsts, kind_of = dict[tuple[Any, float], int](), dict[Any, int](), []
    for i, entry in enumerate(entries):
        weight = checks.positive(f"the weight of sensors[{i}]", entry.get("weight", 1))
        key = frozenset((k, _key(v)) for k, v in entry.items() if k not in ("weight", "count"))
        firsts.setdefault(key, i)
        kind_of.append(numbers.setdefault((key, weight), len(numbers)))
    if len(numbers) > MAX_KINDS:
        raise ValueError(
            f"the fleet has {len(numbers):,} kinds of sensor; the limit is {MAX_KINDS:,}"
        )
    uses, models, states = Counter(key for key, _ in numbers), {}, 0
    for description, i in firsts.items():
        try:
            models[description] = _sensor(entries[i])
        except ValueError as error:
            raise ValueError(f"sensors[{i}]: {error}") from None
        if (
            states := states + uses[description] * models[description].system.size
        ) > MAX_KIND_STATES:
            raise ValueError(
                f"up to sensors[{i}], the kinds' systems have {states:,} states in all; the limit "
                f"is {MAX_KIND_STATES:,}"
            )
    return tuple(models[key] for key, _ in numbers), [weight for _, weight in numbers], kind_of


def _key(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    return (type(value), value) if isinstance(value, str | int | float | np.generic) else id(value)


def _sensor(entry: Mapping[str, Any]) -> Model:
    module, _, name = entry["id"].rpartition(":")
    if module:
        import_module(module)
    ours = [key for key, spec in gym.registry.items() if spec.entry_point == ENTRY_POINT]
    arguments = gym.registry[checks.choice("id", name, ours)].kwargs | dict(entry)
    for option in {"strict", "render_mode"} & entry.keys():
        raise ValueError(f"{option} is set on the fleet, not on a sensor")
    for option in ("id", "weight", "count", "strict", "render_mode"):
        arguments.pop(option, None)
    model = build(**arguments)
    system = model.system
    if model.observation != "discrete" and "observation" in entry:
        raise ValueError("observation is set on the fleet, not on a sensor")
    if len(system.actions) != 2:
        raise ValueError(f"a sensor must have two actions, but {name} has {len(system.actions)}")
    for budget, rate, excess in zip(system.budgets, system.rates, system.excess, strict=True):
        if model.constrained and excess.max() > 0:
            raise ValueError(
                f"with b_max=None nothing in a fleet would keep budget {budget} of {rate:g}; give "
                f"it a bucket, or lift it with a rate of {rate + excess.max():g}"
            )
    return model
