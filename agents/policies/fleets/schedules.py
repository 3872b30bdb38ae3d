"""Schedules: the policies that give a fleet's channels to its sensors."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from token_envs import checks
from token_envs.arrays import Actions, Bools, Env, Envs, Floats, Ints
from token_envs.fleets.layout import FleetLayout
from token_envs.layout import Ranges

from ...support.files import Document, PathLike, write_json
from ..base import BasePolicy, check_size
from ..controller import Controller
from ..stored import FLEET_VERSION, decode_runs, encode_runs, integer_below, opened
from .stored import fleet_entries, parse_fleet_layout
from .subsets import Subsets

if TYPE_CHECKING:
    pass

Slots = int | Ints  # since the start of the episode: one number, or one for each copy


@dataclass(frozen=True, eq=False, repr=False)
class FleetPolicy(BasePolicy):
    """A schedule for a fleet. It never picks a masked sensor, or one sensor twice.

    Attributes:
        layout: The sensors' state spaces, kinds and weights, and the channels.
        origin: What the policy was made for: `env_id` and `parameters`.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import FleetPolicy, baseline
        >>> env = gym.make("token_envs:TokenFleet-v0", sensors=[{"id": "TokenAoI-v0", "count": 2}])
        >>> baseline("oldest_first", env).save("schedule.json")
        >>> policy = FleetPolicy.load("schedule.json", env)
        >>> policy([1, 4, 1, 9])  # both have a token, and the second is older
        2
    """

    layout: FleetLayout
    origin: Document = field(default_factory=dict, kw_only=True)
    rule: ClassVar[str]

    def __post_init__(self) -> None:
        check_cells(self.layout)
        self.seed(0)

    def __call__(self, observation: ArrayLike) -> int | Ints:
        """The action for one observation: a pick, or an array with one for each channel."""
        return self._action(observation, 0)

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Ints] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Ints, tuple[Ints] | None]:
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
        return self._picks(observation, 0, action_masks), None

    def choose(self, cells: Ints, allowed: Bools, slots: Slots, draw: np.random.Generator) -> Ints:
        """The picks by copy and channel, from each sensor's cell and each copy's count of slots."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget the calls so far. Only a schedule that is a `Controller` remembers any."""

    def check_fits(self, layout: Ranges) -> None:
        """Refuse a fleet with other state spaces, or another number of channels."""
        own = self.layout
        if not isinstance(layout, FleetLayout) or str(layout) != str(own):
            raise ValueError(f"the policy is for {own}, but the environment has {layout}")
        # One sensor is checked for each pair of kinds that meet.
        _, sensors = np.unique([own.sensors, layout.sensors], axis=1, return_index=True)
        for sensor in sensors:
            ours = own.kinds[own.sensors[sensor]]
            theirs = layout.kinds[layout.sensors[sensor]]
            if str(ours) != str(theirs) or ours.units != theirs.units:
                raise ValueError(
                    f"the policy's sensor {sensor + 1} has ({ours}; an update spends {ours.units})"
                    f", but the environment's has ({theirs}; an update spends {theirs.units})"
                )

    def save(self, path: PathLike) -> None:
        """Write versioned JSON.

        Args:
            path: The file to write.

        Raises:
            OSError: If it cannot be written. A file already there is then left as it was.
        """
        content = {"origin": self.origin, "rule": self.rule, **fleet_entries(self.layout)}
        write_json(path, "policy", FLEET_VERSION, content | self._entries())

    @classmethod
    def load(cls, path: PathLike, env: Env | Envs | None = None) -> "FleetPolicy":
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
        policy = None
        with opened(path) as document:
            if document["version"] == FLEET_VERSION:
                policy = parse_fleet_policy(document)
        if policy is None:
            raise ValueError(f"{path} holds the policy of one sensor; read it with Policy.load")
        if env is not None:
            policy._expect_observations_of(env)
        return policy

    def __repr__(self) -> str:
        return f"FleetPolicy({self.rule}: {self.layout})"

    def _entries(self) -> Document:
        """What this rule adds to the file."""
        return {}

    @property
    def _n_nodes(self) -> int:
        """The nodes of the schedule as a controller. They follow in turn, one to a slot."""
        return 1

    def _action(self, observation: ArrayLike, slots: int) -> int | Ints:
        picks = self._picks(observation, slots, None)
        return int(picks.item()) if self.layout.channels == 1 else picks

    def _picks(self, observation: ArrayLike, slots: Slots, action_masks: ArrayLike | None) -> Ints:
        layout = self.layout
        values = layout.checked(self._observer.true_values(observation))
        cells = layout.cells(values.reshape(-1, values.shape[-1]))
        allowed = layout.allowed[cells]
        if action_masks is not None:
            masks = np.asarray(action_masks).reshape(len(cells), -1)
            allowed &= masks[:, 1 : layout.sensors.size + 1].astype(np.bool_)
        picks = self.choose(cells, allowed, slots, self._generator)

        shape = values.shape[:-1]
        if layout.channels > 1:
            shape += (layout.channels,)
        return picks.reshape(shape)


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
        by_cell = np.concatenate(self.indices, axis=None)
        by_cell = np.nan_to_num(np.where(self.layout.allowed, by_cell, 0.0))
        object.__setattr__(self, "indices", self.layout.by_kind(by_cell))

    def choose(self, cells: Ints, allowed: Bools, slots: Slots, draw: np.random.Generator) -> Ints:
        return highest(self._ranks[cells] * allowed, self.layout.channels)

    def _entries(self) -> Document:
        return {"indices": [encode_runs(table) for table in self.indices]}

    @cached_property
    def _ranks(self) -> Ints:
        """Each cell's place among the positive indices, from 1; or 0 if its own is not positive."""
        by_cell = np.concatenate(self.indices, axis=None).clip(0)
        _, ranks = np.unique(np.append(by_cell, 0), return_inverse=True)
        return ranks[:-1]


@dataclass(frozen=True, eq=False, repr=False)
class TablePolicy(FleetPolicy):
    """A set of senders for each state of a small fleet, as the exact planner gives it."""

    table: Actions
    rule = "table"

    def choose(self, cells: Ints, allowed: Bools, slots: Slots, draw: np.random.Generator) -> Ints:
        sets = self.table[self._subsets.states(cells)]
        senders = self._subsets.members[sets] & allowed
        return highest(senders.astype(np.int64), self.layout.channels)

    def _entries(self) -> Document:
        return {"table": encode_runs(self.table)}

    @cached_property
    def _subsets(self) -> Subsets:
        return Subsets(self.layout)


class RoundRobin(FleetPolicy, Controller):  # type: ignore[misc]
    """The channels are offered to the sensors in turn. One that may not send loses its turn.

    Its memory counts the slots until the turns repeat.
    """

    rule = "round_robin"

    def __post_init__(self) -> None:
        super().__post_init__()
        Controller.__init__(self, self._step)

    def __call__(self, observation: ArrayLike) -> int | Ints:
        action, self.memory = self.step(self.memory, observation)
        return cast(int | Ints, action)

    def reset(self) -> None:
        Controller.reset(self)

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Ints] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Ints, tuple[Ints] | None]:
        n_copies = math.prod(np.shape(observation)[:-1])
        slots = np.zeros(n_copies, np.int64) if state is None else state[0]
        if episode_start is not None:
            slots = np.where(np.ravel(episode_start), 0, slots)
        return self._picks(observation, slots, action_masks), (slots + 1,)

    @property
    def _n_nodes(self) -> int:
        n_sensors = self.layout.sensors.size
        return n_sensors // math.gcd(n_sensors, self.layout.channels)

    def _step(self, node: int, observation: ArrayLike) -> tuple[int | Ints, int]:
        return self._action(observation, node), (node + 1) % self._n_nodes

    def choose(self, cells: Ints, allowed: Bools, slots: Slots, draw: np.random.Generator) -> Ints:
        n_sensors = self.layout.sensors.size
        channels = self.layout.channels
        first_in_line = channels * np.reshape(slots, (-1, 1))
        places_in_line = (np.arange(n_sensors) - first_in_line) % n_sensors
        senders = allowed & (places_in_line < channels)
        return highest(senders.astype(np.int64), channels)


class RandomOrder(FleetPolicy):
    """The channels go to allowed sensors that are drawn at random."""

    rule = "random"

    def choose(self, cells: Ints, allowed: Bools, slots: Slots, draw: np.random.Generator) -> Ints:
        ranks = draw.integers(1, 2**32, allowed.shape)
        return highest(ranks * allowed, self.layout.channels)


def highest(ranks: Ints, channels: int) -> Ints:
    """For each row, the picks of the highest positive ranks, from the top; then zeros."""
    if channels == 1:
        picks = (ranks.argmax(axis=1) + 1) * ranks.any(axis=1)
        return np.asarray(picks)[:, None]

    # A key is negative for a positive rank, and lower for a higher one. Its remainder is its
    # sensor, which settles ties and survives the sorting.
    n_copies, n_sensors = ranks.shape
    keys = np.arange(n_sensors) - ranks * n_sensors
    keys.partition(min(channels, n_sensors) - 1)
    best_keys = np.sort(keys[:, :channels])
    picks = np.zeros((n_copies, channels), np.int64)
    picks[:, :n_sensors] = (best_keys % n_sensors + 1) * (best_keys < 0)
    return np.asarray(picks)


def parse_fleet_policy(document: Document) -> FleetPolicy:
    """The policy in a stored file."""
    layout = parse_fleet_layout(document)
    origin = dict(document["origin"])
    rule = checks.choice("rule", document["rule"], ["index", "table", "round_robin", "random"])
    if rule == "index":
        pairs = zip(document["indices"], layout.kinds, strict=True)
        tables = tuple(decode_runs(table, kind.size, checks.finite) for table, kind in pairs)
        return IndexPolicy(layout, tables, origin=origin)
    if rule == "table":
        subsets = Subsets(layout)
        table = decode_runs(document["table"], subsets.size, integer_below(len(subsets.members)))
        return TablePolicy(layout, table.astype(np.uint8), origin=origin)
    if rule == "round_robin":
        return RoundRobin(layout, origin=origin)
    return RandomOrder(layout, origin=origin)


def check_cells(layout: FleetLayout) -> None:
    """Refuse a fleet whose kinds have too many states in all to hold a table for each."""
    check_size(sum(kind.size for kind in layout.kinds), work="all the kinds of a fleet")
