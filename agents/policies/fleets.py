"""Rules that give a fleet's channels to its sensors."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from token_envs import checks
from token_envs.arrays import Actions, Bools, Floats, Ints
from token_envs.fleets.layout import FleetLayout

from ..support.files import PathLike, write_json
from ..support.limits import check_size
from . import stored
from .observing import Observer
from .subsets import Subsets


@dataclass(frozen=True, eq=False, repr=False)
class FleetPolicy:
    """A schedule for a fleet. It never picks a masked sensor, or one sensor twice.

    Attributes:
        layout: The sensors' state spaces, kinds and weights, and the channels.
        origin: What the policy was made for: `env_id` and `parameters`.
    """

    layout: FleetLayout
    origin: dict[str, Any] = field(default_factory=dict, kw_only=True)
    rule: ClassVar[str]

    def __post_init__(self) -> None:
        check_cells(self.layout)
        self.seed(0)

    def __call__(self, observation: ArrayLike) -> Any:
        """The action for one observation: a pick, or an array with one for each channel."""
        action, self._memory["turn"] = self.predict(observation, self._memory.get("turn"))
        return int(action.item()) if self.layout.channels == 1 else action

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Ints, Any]:
        """Actions for one observation or a batch, as from a Stable-Baselines3 model.

        Args:
            observation: One observation, or a batch; discrete or scaled.
            state: What the last call returned. Round robin keeps its turn there.
            episode_start: For each observation, whether round robin starts again.
            deterministic: Ignored.
            action_masks: Further masks to obey.

        Returns:
            The actions, and the state to pass back in.

        Raises:
            ValueError: If an observation is outside the state space.
        """
        layout = self.layout
        values = layout.checked(self._observer.true_values(observation))
        cells = layout.cells(values.reshape(-1, values.shape[-1]))
        allowed = layout.allowed[cells]
        if action_masks is not None:
            masks = np.asarray(action_masks).reshape(len(cells), -1)
            allowed &= masks[:, 1 : layout.sensors.size + 1].astype(np.bool_)
        slots = np.zeros(len(cells), np.int64) if state is None else state[0]
        if episode_start is not None:
            slots = slots * ~np.asarray(episode_start, np.bool_).ravel()
        picks = self.choose(cells, allowed, slots, self._generator)
        shape = values.shape[:-1] + (layout.channels,) * (layout.channels > 1)
        return picks.reshape(shape), (slots + 1,) if isinstance(self, RoundRobin) else None

    def choose(self, cells: Ints, allowed: Bools, slots: Any, draw: np.random.Generator) -> Ints:
        """By copy and channel, the picks, given each copy's cells and its count of slots."""
        raise NotImplementedError

    def seed(self, seed: int) -> None:
        """Restart the draws of a randomised policy. They start from seed 0."""
        self._generator.bit_generator.state = np.random.PCG64(seed).state

    def reset(self) -> None:
        """Start again the turns that calling round robin takes."""
        self._memory.clear()

    def check_fits(self, layout: Any) -> None:
        """Refuse a fleet with other state spaces, or another number of channels."""
        own = self.layout
        if not isinstance(layout, FleetLayout) or str(layout) != str(own):
            raise ValueError(f"the policy is for {own}, but the environment has {layout}")
        pairs, firsts = np.unique([own.sensors, layout.sensors], axis=1, return_index=True)
        for (a, b), first in zip(pairs.T, firsts, strict=True):
            ours, theirs = own.kinds[a], layout.kinds[b]
            if (str(ours), ours.units) != (str(theirs), theirs.units):
                raise ValueError(
                    f"the policy's sensor {first + 1} has ({ours}; an update spends {ours.units}), "
                    f"but the environment's has ({theirs}; an update spends {theirs.units})"
                )

    def save(self, path: PathLike) -> None:
        """Write versioned JSON.

        Args:
            path: The file to write.

        Raises:
            OSError: If it cannot be written. A file already there is then left as it was.
        """
        content = {"origin": self.origin, "rule": self.rule, **stored.fleet_entries(self.layout)}
        write_json(path, "policy", stored.FLEET_VERSION, content | self._entries())

    @classmethod
    def load(cls, path: PathLike, env: Any = None) -> "FleetPolicy":
        """Read a saved policy.

        Args:
            path: A file that `save` wrote, in this release or an earlier one.
            env: If given, its state space and its channels must be the policy's.

        Returns:
            The policy, with its `origin`.

        Raises:
            ValueError: If the file is damaged, from a later release, or for another fleet.
            OSError: If it cannot be read.
        """
        with stored.opened(path) as document:
            policy = fleet_policy(document) if document["version"] == stored.FLEET_VERSION else None
        if policy is None:
            raise ValueError(f"{path} holds the policy of one sensor; read it with Policy.load")
        if env is not None:
            policy.check_fits(env.unwrapped.layout)
            policy._observer.scaled = env.unwrapped.observation_space.dtype.kind == "f"
        return policy

    def __repr__(self) -> str:
        return f"FleetPolicy({self.rule}: {self.layout})"

    def _entries(self) -> dict[str, Any]:
        return {}

    @cached_property
    def _memory(self) -> dict[str, Any]:
        return {}

    @cached_property
    def _observer(self) -> Observer:
        return Observer(self.layout, self.origin)

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(0)


@dataclass(frozen=True, eq=False, repr=False)
class IndexPolicy(FleetPolicy):
    """The allowed sensors of highest positive index send. Of equals, the first does.

    Attributes:
        indices: For each kind, a table shaped like that sensor's own policy. It is 0 where masked.
    """

    indices: tuple[Floats, ...]
    rule = "index"

    def __post_init__(self) -> None:
        super().__post_init__()
        joined = np.concatenate([np.ravel(table) for table in self.indices])
        joined = np.nan_to_num(np.where(self.layout.allowed, joined, 0.0))
        object.__setattr__(self, "indices", self.layout.by_kind(joined))

    def choose(self, cells: Ints, allowed: Bools, slots: Any, draw: np.random.Generator) -> Ints:
        return highest(self._ranks[cells] * allowed, self.layout.channels)

    def _entries(self) -> dict[str, Any]:
        return {"indices": [stored.runs(table) for table in self.indices]}

    @cached_property
    def _ranks(self) -> Ints:
        joined = np.concatenate([*map(np.ravel, self.indices), [0]]).clip(0)
        return np.unique(joined, return_inverse=True)[1]


@dataclass(frozen=True, eq=False, repr=False)
class TablePolicy(FleetPolicy):
    """A set of senders for each state of a small fleet, as the exact planner gives it."""

    table: Actions
    rule = "table"

    def choose(self, cells: Ints, allowed: Bools, slots: Any, draw: np.random.Generator) -> Ints:
        wanted = self._subsets.members[self.table[self._subsets.states(cells)]]
        return highest(1 * (wanted & allowed), self.layout.channels)

    def _entries(self) -> dict[str, Any]:
        return {"table": stored.runs(self.table)}

    @cached_property
    def _subsets(self) -> Subsets:
        return Subsets(self.layout)


class RoundRobin(FleetPolicy):
    """The channels are offered to the sensors in turn. One that may not send loses its turn."""

    rule = "round_robin"

    def choose(self, cells: Ints, allowed: Bools, slots: Any, draw: np.random.Generator) -> Ints:
        count, channels = self.layout.sensors.size, self.layout.channels
        waits = (np.arange(count) - channels * np.reshape(slots, (-1, 1))) % count
        return highest(1 * (allowed & (waits < channels)), channels)


class RandomOrder(FleetPolicy):
    """The channels go to allowed sensors that are drawn at random."""

    rule = "random"

    def choose(self, cells: Ints, allowed: Bools, slots: Any, draw: np.random.Generator) -> Ints:
        return highest(draw.integers(1, 2**32, allowed.shape) * allowed, self.layout.channels)


def highest(ranks: Ints, channels: int) -> Ints:
    """For each row, the picks of the highest positive ranks, from the top; then zeros."""
    if channels == 1:
        return np.asarray((ranks.argmax(axis=1) + 1) * ranks.any(axis=1))[:, None]
    count, picks = ranks.shape[1], np.zeros((len(ranks), channels), np.int64)
    # Keys that all differ settle ties, and tell their sensor after they have been moved.
    keys = np.arange(count) - ranks * count
    keys.partition(min(channels, count) - 1)
    best = np.sort(keys[:, :channels])
    picks[:, :count] = (best % count + 1) * (best < 0)
    return picks


def check_cells(layout: FleetLayout) -> None:
    check_size(sum(kind.size for kind in layout.kinds), work="all the kinds of a fleet")


def fleet_policy(document: dict[str, Any]) -> FleetPolicy:
    """The policy in a stored file."""
    layout, origin = stored.parse_fleet(document), dict(document["origin"])
    kinds = {kind.rule: kind for kind in (RoundRobin, RandomOrder)}
    rule = checks.choice("rule", document["rule"], ["index", "table", *kinds])
    if rule == "index":
        pairs = zip(document["indices"], layout.kinds, strict=True)
        tables = tuple(stored.expand(table, kind.size, checks.finite) for table, kind in pairs)
        return IndexPolicy(layout, tables, origin=origin)
    if rule == "table":
        subsets = Subsets(layout)
        table = stored.expand(document["table"], subsets.size, stored.below(len(subsets.picks)))
        return TablePolicy(layout, table.astype(np.uint8), origin=origin)
    return kinds[rule](layout, origin=origin)
