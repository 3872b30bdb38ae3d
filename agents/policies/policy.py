"""A stationary policy, held as a table."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from token_envs.actions import describe_actions as listed
from token_envs.arrays import Floats, Ints
from token_envs.fleets.model import Fleet
from token_envs.layout import Layout
from token_envs.model import Model

from ..support.files import PathLike, plain
from . import stored
from .fleets import fleet_policy
from .observing import Observer
from .thresholds import Thresholds, read_thresholds


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """The chance of each action at each observation. It never picks a masked action.

    Attributes:
        layout: The state space.
        table: One axis per field, counted from the field's lowest value. With two actions it holds
            the probability of updating. With more it has a last axis, with the probability of each.
            It may be given as the action for each observation, too.
        origin: What the policy was made for: `env_id`, `parameters`, the buckets' `rates`, and
            for a fitted policy its `sensor`.

    Raises:
        ValueError: If the table has the wrong size, or holds anything but probabilities.
    """

    layout: Layout
    table: Floats
    origin: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", _checked(self.layout, np.asarray(self.table, np.float64)))

    def __call__(self, observation: ArrayLike) -> int:
        """The action for one observation."""
        return int(self.predict(observation)[0].item())

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Ints, None]:
        """Actions for one observation or a batch, as from a Stable-Baselines3 model.

        A randomised policy draws whatever `deterministic` says, since its likeliest action
        would break the budgets that it was made to meet.

        Args:
            observation: One observation, or a batch; discrete or scaled.
            state: Ignored.
            episode_start: Ignored.
            deterministic: Ignored.
            action_masks: Further masks to obey.

        Returns:
            The actions, and None for the state.

        Raises:
            ValueError: If an observation is outside the state space.
        """
        actions = self.drawn(self.index(observation), self._generator)
        if action_masks is not None:
            masks = np.asarray(action_masks, np.bool_).reshape(*actions.shape, -1)
            actions = actions * np.take_along_axis(masks, actions[..., None], axis=-1)[..., 0]
        return np.asarray(actions), None

    def drawn(self, cells: Ints, generator: np.random.Generator) -> Ints:
        """An action for each position in the flattened table."""
        draws = generator.random((*np.shape(cells), 1))
        return np.asarray((draws < self.tails[cells]).sum(axis=-1), np.int64)

    def index(self, observation: ArrayLike) -> Ints:
        """The position in the flattened table of one observation, or of each in a batch."""
        return self.layout.index(self._observer.true_values(observation))

    def seed(self, seed: int) -> None:
        """Restart the draws of a randomised policy. They start from seed 0."""
        self._generator.bit_generator.state = np.random.PCG64(seed).state

    @property
    def probabilities(self) -> Floats:
        """The table with a last axis for the actions, however many they are."""
        if len(self.layout.actions) > 2:
            return self.table
        return np.moveaxis(np.stack([1 - self.table, self.table]), 0, -1)

    @cached_property
    def tails(self) -> Floats:
        """For each position in the flattened table and each action from 1: it or a later one."""
        updates = self.probabilities.reshape(self.layout.size, -1)[:, :0:-1]
        return np.ascontiguousarray(updates.cumsum(axis=1)[:, ::-1])

    @cached_property
    def deterministic(self) -> bool:
        """Whether every probability is 0 or 1."""
        return bool(((self.table == 0) | (self.table == 1)).all())

    @cached_property
    def thresholds(self) -> Thresholds:
        """The age from which the policy updates, for each value of the other fields."""
        return read_thresholds(self.layout, self.probabilities)

    def check_fits(self, layout: Layout) -> None:
        """Refuse a state space other than this policy's own."""
        own = self.layout
        if not isinstance(layout, Layout):
            raise ValueError(f"the policy is for one sensor, but the environment has {layout}")
        if list(own.fields.items()) != list(layout.fields.items()) or own.units != layout.units:
            raise ValueError(
                f"the policy is for the state space ({own}; an update spends {own.units}), "
                f"but the environment has ({layout}; an update spends {layout.units})"
            )
        if len(own.actions) != len(layout.actions):
            raise ValueError(
                f"the policy's actions are {listed(own.actions)}, but the environment takes "
                f"{listed(layout.actions)}"
            )

    def save(self, path: PathLike) -> None:
        """Write versioned JSON.

        Args:
            path: The file to write.

        Raises:
            OSError: If it cannot be written. A file already there is then left as it was.
        """
        stored.write(path, self.layout, self.table, self.origin)

    @classmethod
    def load(cls, path: PathLike, env: Any = None) -> "Policy":
        """Read a saved policy.

        Args:
            path: A file that `save` wrote, in this release or an earlier one.
            env: If given, its state space must be the policy's.

        Returns:
            The policy, with its `origin`. A fleet's file gives a `FleetPolicy`.

        Raises:
            ValueError: If the file is damaged, from a later release, or for another state space.
            OSError: If it cannot be read.
        """
        with stored.opened(path) as document:
            of_fleet = document["version"] == stored.FLEET_VERSION
            policy: Any = fleet_policy(document) if of_fleet else cls(*stored.parse(document))
        if env is not None:
            base = env.unwrapped
            policy.check_fits(base.layout)
            policy._observer.scaled = base.observation_space.dtype.kind == "f"
        return cast(Policy, policy)

    def __repr__(self) -> str:
        return f"Policy({self.origin.get('env_id') or 'unregistered'}: {self.layout})"

    @cached_property
    def _observer(self) -> Observer:
        return Observer(self.layout, self.origin)

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(0)


def _checked(layout: Layout, table: Floats) -> Floats:
    """The table in its own form, with the chance of each masked action given to idling."""
    count, whole = len(layout.actions), (*layout.shape, len(layout.actions))
    by_action = table.size == layout.size * count and table.shape[-1] == count
    if not by_action and table.size != layout.size:
        raise ValueError(f"the table must have shape {layout.shape} or {whole}, got {table.shape}")
    if not by_action and count > 2:
        if (wrong := ~np.isin(table, range(count))).any():
            raise ValueError(f"the table must hold {listed(layout.actions)}, got {table[wrong][0]}")
        table, by_action = np.eye(count)[table.astype(np.int64)], True
    if (wrong := ~((table >= 0) & (table <= 1))).any():
        raise ValueError(f"the table must hold probabilities in [0, 1], got {table[wrong][0]}")
    if by_action and (wrong := abs(table.sum(axis=-1) - 1) > 1e-5).any():
        raise ValueError(f"an observation's probabilities must sum to 1, got {table[wrong][0]}")
    if count == 2:
        updates = table[..., 1] if by_action else table
        return np.where(layout.allowed, updates.reshape(layout.shape), 0.0)
    totals = table.sum(axis=-1, keepdims=True)
    table = (table / np.where(abs(totals - 1) > 1e-14, totals, 1)).reshape(whole)
    kept = table * layout.masks
    kept[..., 0] = np.minimum(kept[..., 0] + (table - kept).sum(axis=-1), 1)
    return kept


def policy_for(model: Model, table: ArrayLike) -> Policy:
    """A policy that records the model it was made for."""
    return Policy(model.layout, np.asarray(table, np.float64), origin_of(model))


def origin_of(model: Model | Fleet) -> dict[str, Any]:
    origin = {"env_id": model.env_id, "parameters": plain(model.parameters)}
    if isinstance(model, Model):
        origin["rates"] = [bucket.rate for bucket in model.buckets]
        origin |= {"discount": model.discount} if model.discount < 1 else {}
    return origin
