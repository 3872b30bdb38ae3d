"""A stationary policy π(a | s), held as a table."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from token_envs.actions import describe_actions
from token_envs.arrays import Bools, Env, Envs, Floats, Ints
from token_envs.layout import Layout, Ranges, fallbacks_at, with_masks_obeyed
from token_envs.model import Model

from ..support.files import Document, PathLike
from . import stored
from .answers import sums_to_one
from .base import BasePolicy, check_same_layout, origin_of
from .fleets.schedules import parse_fleet_policy
from .thresholds import Thresholds, read_thresholds

SUM_TOLERANCE = 1e-5  # wide enough for probabilities held in single precision


@dataclass(frozen=True, eq=False, repr=False)
class Policy(BasePolicy):
    """The probability of each action at each observation. It never picks a masked action.

    Attributes:
        layout: The state space.
        table: One axis per field, counted from the field's lowest value. With two actions it holds
            the probability of updating. With more it has a last axis, with the probability of each.
            It may be given as the action for each observation, too.
        origin: What the policy was made for: `env_id`, `parameters`, the buckets' `rates`, and
            for a fitted policy its `sensor`.

    Raises:
        ValueError: If the table has the wrong size, or holds anything but probabilities.

    Examples:
        Update from an age of 10, whenever there is a token:

        >>> import gymnasium as gym
        >>> from token_agents import Policy
        >>> layout = gym.make("token_envs:TokenAoII-v0").unwrapped.model.layout
        >>> tokens, age = layout.observations().T
        >>> policy = Policy(layout, age >= 10)
        >>> policy([1, 9]), policy([1, 10]), policy([0, 10])
        (0, 1, 0)
        >>> policy.save("policy.json")
        >>> Policy.load("policy.json").thresholds[1]
        10
    """

    layout: Layout
    table: Floats
    origin: Document = field(default_factory=dict)
    # By system state, whether any policy can get there. None if all can, or if that is unknown.
    _reachable: Bools | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        table = _standard_table(self.layout, np.asarray(self.table, np.float64))
        object.__setattr__(self, "table", table)

    def __call__(self, observation: ArrayLike) -> int:
        """The action for one observation."""
        action, _ = self.predict(observation)
        return int(action.item())

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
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
        cells = self.index(observation)
        actions = self.drawn(cells, self._generator)
        if action_masks is not None:
            masks = np.asarray(action_masks, np.bool_).reshape(*actions.shape, -1)
            is_allowed = np.take_along_axis(masks, actions[..., None], axis=-1)[..., 0]
            actions = np.where(is_allowed, actions, fallbacks_at(self.layout, cells))
        return np.asarray(actions), None

    def drawn(self, cells: Ints, generator: np.random.Generator) -> Ints:
        """Sample an action for each of some indices into the flattened table."""
        draws = generator.random((*np.shape(cells), 1))
        return np.asarray((draws < self.tails[cells]).sum(axis=-1), np.int64)

    def index(self, observation: ArrayLike) -> Ints:
        """The position in the flattened table of one observation, or of each in a batch."""
        return self.layout.index(self._observer.true_values(observation))

    @property
    def probabilities(self) -> Floats:
        """The table with a last axis for the actions, however many they are."""
        if len(self.layout.actions) > 2:
            return self.table
        return np.moveaxis(np.stack([1 - self.table, self.table]), 0, -1)

    @cached_property
    def tails(self) -> Floats:
        """P(action ≥ a), by index into the flattened table and by a from 1."""
        return tails_of(self.probabilities.reshape(self.layout.size, -1))

    @cached_property
    def deterministic(self) -> bool:
        """Whether every probability is 0 or 1."""
        return bool(((self.table == 0) | (self.table == 1)).all())

    @cached_property
    def thresholds(self) -> Thresholds:
        """The age from which the policy updates, for each value of the other fields.

        Only states that can be reached are read, if the policy was solved, learned or scored.
        """
        return read_thresholds(self.layout, self.probabilities, self._can_be_reached)

    def check_fits(self, layout: Ranges) -> None:
        """Refuse a state space other than this policy's own."""
        check_same_layout(self.layout, layout)

    def save(self, path: PathLike) -> None:
        """Write versioned JSON.

        Args:
            path: The file to write.

        Raises:
            OSError: If it cannot be written. A file already there is then left as it was.
        """
        stored.write_policy(path, self.layout, self.table, self.origin, self._reachable)

    @classmethod
    def load(cls, path: PathLike, env: Env | Envs | None = None) -> "Policy":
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
        policy: BasePolicy
        with stored.opened(path) as document:
            if document["version"] == stored.FLEET_VERSION:
                policy = parse_fleet_policy(document)
            else:
                layout = stored.parse_layout(document, document["version"])
                policy = cls(layout, stored.parse_table(document, layout), dict(document["origin"]))
                policy._within(stored.parse_reachable(document, layout))
        if env is not None:
            policy._expect_observations_of(env)
        return cast(Policy, policy)

    def _within(self, reachable: Bools | None) -> Self:
        """Note which system states can be reached, on a policy that has just been made."""
        if reachable is not None:
            reachable = reachable[: len(self.layout.possible)]  # without the end of an episode
        if reachable is not None and not reachable.all():
            object.__setattr__(self, "_reachable", reachable)
        return self

    @property
    def _can_be_reached(self) -> Bools:
        """A table of the layout's shape."""
        if self._reachable is None:
            return np.broadcast_to(True, self.layout.shape)
        system_shape = self.layout.shape[len(self.layout.units) :]
        return np.broadcast_to(self._reachable.reshape(system_shape), self.layout.shape)

    def __repr__(self) -> str:
        return f"Policy({self.origin.get('env_id') or 'unregistered'}: {self.layout})"


def policy_for(model: Model, table: ArrayLike) -> Policy:
    """A policy that records the model it was made for."""
    return Policy(model.layout, np.asarray(table, np.float64), origin_of(model))


def tails_of(probabilities: Floats) -> Floats:
    """P(action ≥ a), for each row of probabilities and each a from 1."""
    from_the_last = np.flip(probabilities[:, 1:], axis=1).cumsum(axis=1)
    return np.ascontiguousarray(np.flip(from_the_last, axis=1))


def _standard_table(layout: Layout, table: Floats) -> Floats:
    """A table in the form that `Policy` keeps. A masked action is replaced by the fallback."""
    n_actions = len(layout.actions)
    full_shape = (*layout.shape, n_actions)
    has_action_axis = table.size == layout.size * n_actions and table.shape[-1] == n_actions
    if not has_action_axis and table.size != layout.size:
        raise ValueError(
            f"the table must have shape {layout.shape} or {full_shape}, got {table.shape}"
        )
    if not has_action_axis and n_actions > 2:
        return _one_hot(layout, table.ravel()).reshape(full_shape)
    _check_probabilities(table, has_action_axis)

    if n_actions == 2:
        p_update = table[..., 1] if has_action_axis else table
        fallbacks = layout.fallbacks.reshape(layout.shape[len(layout.units) :])
        return np.where(layout.allowed, p_update.reshape(layout.shape), fallbacks)

    totals = table.sum(axis=-1, keepdims=True)
    totals[abs(totals - 1) <= 1e-14] = 1  # so that a table which is standard already stays the same
    by_index = (table / totals).reshape(layout.size, n_actions)
    return with_masks_obeyed(layout, by_index).reshape(full_shape)


def _one_hot(layout: Layout, actions: Floats) -> Floats:
    n_actions = len(layout.actions)
    is_wrong = ~((actions >= 0) & (actions < n_actions) & (actions == np.floor(actions)))
    if is_wrong.any():
        raise ValueError(
            f"the table must hold {describe_actions(layout.actions)}, got {actions[is_wrong][0]}"
        )
    chosen = actions.astype(np.int64)
    is_allowed = layout.masks.reshape(-1, n_actions)[np.arange(layout.size), chosen]
    return np.eye(n_actions)[np.where(is_allowed, chosen, fallbacks_at(layout))]


def _check_probabilities(table: Floats, has_action_axis: bool) -> None:
    is_wrong = ~((table >= 0) & (table <= 1))
    if is_wrong.any():
        raise ValueError(f"the table must hold probabilities in [0, 1], got {table[is_wrong][0]}")
    if has_action_axis:
        is_wrong = ~sums_to_one(table, SUM_TOLERANCE)
        if is_wrong.any():
            raise ValueError(
                f"an observation's probabilities must sum to 1, got {table[is_wrong][0]}"
            )
