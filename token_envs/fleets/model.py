"""A fleet: a list of sensors, each a registered system, and the channels that they share."""

import hashlib
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from .. import checks
from ..arrays import Parameters
from ..layout import OBSERVATIONS
from ..model import Model, build, check_in_full_view
from ..problem import Problem
from ..registration import ENTRY_POINT
from ..states import MAX_SYSTEM_STATES, size_of
from .layout import FleetLayout

MAX_SENSORS = 100_000
MAX_KINDS = 10_000
MAX_KIND_STATES = 10_000_000
DEFAULT_SENSORS = 10
PARAMETERS = ("n_sensors", "channels", "sensors", "observation")
ENV_OPTIONS = ("strict", "render_mode")

# An item of `sensors`: an id, the parameters of its system, and perhaps a weight and a count.
Entry = Mapping[str, Any]

MIX = (
    {"id": "TokenAoI-v0", "p_s": 0.9, "alpha": 0.3},
    {"id": "TokenAoI-v0", "p_s": 0.4, "alpha": 0.3},
    {"id": "TokenAoI-v0", "p_s": 0.7, "alpha": 0.1, "weight": 3},
    {"id": "TokenAoII-v0", "p_r": 0.9, "alpha": 0.2, "weight": 2},
    {"id": "TokenVAoI-v0", "p_g": 0.5, "alpha": 0.2, "weight": 2},
)
EXAMPLE = "{'id': 'TokenAoI-v0', 'p_s': 0.9, 'count': 5}"


@dataclass(frozen=True, eq=False)
class Fleet(Problem):
    """Sensors that move independently. The cost is the mean of their costs times their weights.

    Attributes:
        kinds: The `Model` of each kind of sensor.
        layout: Each sensor's kind, each kind's weight, and the channels.
        parameters: The arguments that it was made from.
        observation: How environments show a state: "discrete" or "scaled".
    """

    kinds: tuple[Model, ...]
    layout: FleetLayout
    parameters: Parameters
    observation: str = "discrete"
    env_id = "TokenFleet-v0"

    @cached_property
    def digest(self) -> str:
        """A short hash of the sensors' tables, buckets and weights, and of the channels."""
        kinds = [(kind.system.digest, kind.buckets) for kind in self.kinds]
        layout = self.layout
        text = repr((kinds, layout.weights.tolist(), layout.sensors.tolist(), layout.channels))
        text = text.replace("increment=", "gain=")  # as in the digests that benchmarks have stored
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def _digest(self) -> str:
        return self.digest


def build_fleet(
    n_sensors: int | None = None,
    channels: int = 1,
    sensors: Sequence[Entry] | None = None,
    observation: str = "discrete",
    **unknown: object,
) -> Fleet:
    """The fleet of `sensors`, or else `n_sensors` of the built-in mix."""
    for name in unknown:
        checks.choice("fleet parameter", name, [*PARAMETERS, *ENV_OPTIONS])
    channels = checks.integer("channels", channels, 1, MAX_SENSORS)
    checks.choice("observation", observation, OBSERVATIONS)

    parameters: Parameters = {}
    entries: Sequence[Entry]
    if sensors is None:
        if n_sensors is None:
            n_sensors = DEFAULT_SENSORS
        n_sensors = checks.integer("n_sensors", n_sensors, 1, MAX_SENSORS)
        entries = MIX[:n_sensors]
        entry_of_sensor = np.arange(n_sensors) % len(MIX)
        parameters["n_sensors"] = n_sensors
    else:
        counts = _counts(sensors)
        if n_sensors not in (None, sum(counts)):
            raise ValueError(
                f"n_sensors is for the built-in mix, so leave it out: got n_sensors={n_sensors!r} "
                f"beside a list of {sum(counts):,} sensors"
            )
        entries = [dict(entry) for entry in sensors]
        entry_of_sensor = np.arange(len(entries)).repeat(counts)
        parameters["sensors"] = entries
    parameters["channels"] = channels
    if observation != "discrete":
        parameters["observation"] = observation

    kinds = _group_into_kinds(entries)
    layout = FleetLayout(
        kinds=tuple(model.layout for model in kinds.models),
        weights=np.array(kinds.weights),
        sensors=np.array(kinds.of_entry)[entry_of_sensor],
        channels=channels,
    )
    return Fleet(kinds.models, layout, parameters, observation)


def _counts(sensors: object) -> list[int]:
    """The number of sensors in each entry, after checking the list's form."""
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


class _Kinds(NamedTuple):
    models: tuple[Model, ...]
    weights: list[float]
    of_entry: list[int]


def _group_into_kinds(entries: Sequence[Entry]) -> _Kinds:
    """Entries with the same system and weight are one kind. Each system is built once."""
    kind_numbers: dict[tuple[Hashable, float], int] = {}  # by system and weight
    first_entries: dict[Hashable, int] = {}  # by system
    kind_of_entry = []
    for i, entry in enumerate(entries):
        weight = checks.positive(f"the weight of sensors[{i}]", entry.get("weight", 1))
        system = _system_key(entry)
        first_entries.setdefault(system, i)
        kind = kind_numbers.setdefault((system, weight), len(kind_numbers))
        kind_of_entry.append(kind)
    if len(kind_numbers) > MAX_KINDS:
        raise ValueError(
            f"the fleet has {len(kind_numbers):,} kinds of sensor; the limit is {MAX_KINDS:,}"
        )

    kinds_per_system = Counter(system for system, _ in kind_numbers)
    counts = {first_entries[system]: count for system, count in kinds_per_system.items()}
    if len(kind_numbers) * MAX_SYSTEM_STATES > MAX_KIND_STATES:
        _check_total_size(entries, counts)
    models = {system: _build_entry(entries, i) for system, i in first_entries.items()}
    return _Kinds(
        models=tuple(models[system] for system, _ in kind_numbers),
        weights=[weight for _, weight in kind_numbers],
        of_entry=kind_of_entry,
    )


def _check_total_size(entries: Sequence[Entry], counts: Mapping[int, int]) -> None:
    """`counts` holds, for the first entry of each system, the kinds that have that system."""
    total_states = 0
    for i, count in counts.items():
        build_it = partial(_build_entry, entries, i)
        total_states += count * (size_of(build_it) or build_it().system.size)
        if total_states > MAX_KIND_STATES:
            raise ValueError(
                f"up to sensors[{i}], the kinds' systems have {total_states:,} states in all; the "
                f"limit is {MAX_KIND_STATES:,}"
            )


def _build_entry(entries: Sequence[Entry], i: int) -> Model:
    try:
        return _build_sensor(entries[i])
    except ValueError as error:
        raise ValueError(f"sensors[{i}]: {error}") from None


def _system_key(entry: Entry) -> Hashable:
    """Equal for two entries that describe the same system."""
    names = entry.keys() - {"weight", "count"}
    return frozenset((name, _value_key(entry[name])) for name in names)


def _value_key(value: object) -> object:
    """Numbers, text and lists of them compare by type and value, and the rest by identity."""
    if isinstance(value, list | tuple):
        return tuple(map(_value_key, value))
    if isinstance(value, str | int | float | np.generic):
        return type(value), value
    return id(value)


def _build_sensor(entry: Entry) -> Model:
    """The model of one entry, if it can be part of a fleet."""
    module, _, env_id = entry["id"].rpartition(":")
    if module:
        import_module(module)
    known_ids = [name for name, spec in gym.registry.items() if spec.entry_point == ENTRY_POINT]
    checks.choice("id", env_id, known_ids)
    for option in ENV_OPTIONS:
        if option in entry:
            raise ValueError(f"{option} is set on the fleet, not on a sensor")

    arguments = gym.registry[env_id].kwargs | dict(entry)
    for name in ("id", "weight", "count", *ENV_OPTIONS):
        arguments.pop(name, None)
    model = build(**arguments)

    check_in_full_view(model, "a fleet", "its bound and its schedules rest on each sensor's state")
    system = model.system
    if model.observation != "discrete" and "observation" in entry:
        raise ValueError("observation is set on the fleet, not on a sensor")
    if len(system.actions) != 2:
        raise ValueError(f"a sensor must have two actions, but {env_id} has {len(system.actions)}")
    if system.fallbacks.any():
        raise ValueError(f"a sensor's action 0 must idle, but that of {env_id} does not")
    for budget, rate, excess in zip(system.budgets, system.rates, system.excess, strict=True):
        if model.constrained and excess.max() > 0:
            raise ValueError(
                f"with b_max=None nothing in a fleet would keep budget {budget} of {rate:g}; give "
                f"it a bucket, or lift it with a rate of {rate + excess.max():g}"
            )
    return model
