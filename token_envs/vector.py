"""Many copies of an environment, stepped by one compiled call."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from .actions import describe_actions
from .arrays import Bools, Floats, Info, Ints, Masks, Observation, Streams
from .batches import NativeBatch
from .compiled import kernel
from .hooks import NO_MOVE, RESET
from .layout import Layout
from .model import Description, Model, build
from .options import chosen_positions
from .rendering import Viewer
from .sampling import Batch, Tables, advance, first_masked, index_states

NO_PAIRS = np.zeros(0, np.int64)


class TokenVectorEnv(NativeBatch):
    """The batched form of `TokenEnv`, behind `gym.make_vec`. It takes the same arguments.

    Examples:
        >>> import gymnasium as gym
        >>> envs = gym.make_vec("token_envs:TokenAoII-v0", num_envs=1000)
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape, info["action_mask"].shape
        ((1000, 2), (1000, 2))
    """

    model: Model
    layout: Layout
    _viewers: list[Viewer]

    def __init__(
        self,
        system: Description | Model,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str | None = None,
        strict: bool = False,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.model = system if isinstance(system, Model) else build(system, **parameters)
        self.layout = self.model.layout
        self.single_action_space = gym.spaces.Discrete(len(self.layout.actions))
        super().__init__(num_envs, max_episode_steps, autoreset_mode, strict, render_mode)
        self._tables = Tables.of(self.model)
        self._batch = Batch.empty(self.model, self._streams)
        self._viewers = []
        if render_mode:
            self._viewers = [Viewer(self.layout, render_mode) for _ in range(num_envs)]

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Bools, Bools, Info]:
        self._check_can_step()
        requested = self._read_actions(actions)
        if self.strict:
            self._refuse_masked(requested)
        landings = None
        if self.tap is not None:
            landings = self.tap.batch(self, self._moves(requested))

        system = self.model.system
        pairs = NO_PAIRS
        if self._trail is not None:
            pairs = np.empty(self.num_envs, np.int64)
            self._trail.append(pairs)
        # Plain tuples reach a kernel faster than named ones.
        true_values, masks, rewards, truncated, charges, invalid, taken = _step(
            tuple(self._tables),
            tuple(self._batch),
            self.model._shown_values,
            system.cost,
            system.spends,
            requested,
            self._elapsed,
            self._episode_steps,
            pairs,
        )
        if landings is not None:
            self._place(landings)
            true_values, masks = _observe(self._tables, self._batch, self.model._shown_values)
        for i, viewer in enumerate(self._viewers):
            if self._elapsed[i] == 0:
                viewer.begin(true_values[i])
            else:
                viewer.record(taken[i], true_values[i])

        observations = self._as_observations(true_values)
        info = self._info(masks, charges, invalid)
        if self._mode is AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._reset_within_step(truncated, observations, info)
        terminated = np.zeros(self.num_envs, np.bool_)
        return observations, rewards, terminated, truncated, info

    @property
    def position(self) -> Ints:
        """For each copy, its buckets' levels and then the index of its system's state."""
        return np.column_stack([*self._batch.levels, self._batch.states])

    def action_masks(self) -> Bools:
        """Which actions each copy allows now: shape (num_envs, actions)."""
        return self._batch.allowed.T.copy()

    def _read_state(self, state: object) -> Ints:
        return chosen_positions(self.model, state, self.num_envs)

    def _restart(
        self, chosen: Bools, streams: Streams, values: Ints | None = None
    ) -> tuple[Observation, Info]:
        landings = None
        if self.tap is not None:
            landings = self.tap.batch(self, np.where(chosen, RESET, NO_MOVE))
        if self._trail is not None:
            self._trail.append(np.where(chosen, RESET, NO_MOVE))
        fresh = Batch.at_start(self.model, self._tables, streams)
        for current, new in zip(self._batch, fresh, strict=True):
            current[..., chosen] = new[..., chosen]
        if values is not None:
            self._place(np.where(chosen[:, None], values, -1))
        if landings is not None:
            self._place(landings)

        true_values, masks = _observe(self._tables, self._batch, self.model._shown_values)
        for i, viewer in enumerate(self._viewers):
            if chosen[i]:
                viewer.begin(true_values[i])
        charges = np.zeros((self.num_envs, len(self.model.system.budgets)))
        invalid = np.zeros(self.num_envs, np.bool_)
        return self._as_observations(true_values), self._info(masks, charges, invalid)

    def _read_actions(self, actions: ArrayLike) -> Ints:
        given = np.asarray(actions)
        names = self.layout.actions
        is_whole = given.dtype.kind in "iub" or np.isin(given, range(len(names))).all()
        if is_whole and given.shape == (self.num_envs,):
            requested = given.astype(np.int64)
            if _all_in_range(requested, len(names)):
                return requested
        raise ValueError(
            f"actions must be {self.num_envs} values, each {describe_actions(names)}, "
            f"got {actions!r}"
        )

    def _moves(self, requested: Ints) -> Ints:
        """What each copy is about to do."""
        is_allowed = self._batch.allowed[requested, np.arange(self.num_envs)]
        taken = np.where(is_allowed, requested, self.model.system.fallbacks[self._batch.states])
        return np.where(self._at_time_limit(), RESET, taken)

    def _refuse_masked(self, requested: Ints) -> None:
        moves = self._moves(requested)
        is_masked = (moves != requested) & (moves != RESET)
        if is_masked.any():
            copy = is_masked.argmax()
            true_values, _ = _observe(self._tables, self._batch, self.model._shown_values)
            raise self.layout.masked_error(requested[copy], true_values[copy])

    def _place(self, landings: Ints) -> None:
        """Put the copies in the positions that a hook has chosen."""
        placed = landings[:, -1] >= 0
        positions = landings[placed]
        self._batch.levels[:, placed] = positions[:, :-1].T
        self._batch.states[placed] = positions[:, -1]
        self._batch.allowed[:, placed] = self.model.state_layout.masks_at(positions).T

    def _info(self, masks: Masks, charges: Floats, invalid: Bools) -> Info:
        return {
            "action_mask": masks,
            "_action_mask": self._all_copies.copy(),
            "cost": charges,
            "_cost": self._all_copies.copy(),
            "invalid_action": invalid,
            "_invalid_action": self._all_copies.copy(),
        }


@kernel
def _step(
    table_arrays: tuple[Any, ...],
    batch_arrays: tuple[Any, ...],
    field_values: Ints,
    cost: Floats,
    spends: Floats,
    requested: Ints,
    elapsed: Ints,
    episode_steps: int,
    pairs: Ints,
) -> tuple[Ints, Masks, Floats, Bools, Floats, Bools, Ints]:
    """One slot of every copy. A copy that has reached its time limit is only reset.

    Each copy's entry for a trail is written into `pairs`, unless that is empty.
    """
    tables = Tables(*table_arrays)
    batch = Batch(*batch_arrays)
    restart = elapsed == episode_steps
    taken = _mask_actions(requested, batch.allowed, restart)
    if tables.fallbacks.size:
        _fall_back(tables.fallbacks, batch, requested, taken)
    invalid = (taken != requested) & ~restart
    rewards, charges = _rewards_and_charges(cost, spends, batch.states, taken, restart)
    if pairs.size:
        index_states(tables, batch, pairs)
        for i in range(pairs.size):
            pairs[i] = RESET if restart[i] else pairs[i] * len(batch.allowed) + taken[i]

    advance(tables, batch, taken, restart)
    for i in range(elapsed.size):
        elapsed[i] = 0 if restart[i] else elapsed[i] + 1
    truncated = elapsed == episode_steps
    true_values, masks = _observe(tables, batch, field_values)
    return true_values, masks, rewards, truncated, charges, invalid, taken


@kernel
def _mask_actions(requested: Ints, allowed: Bools, restart: Bools) -> Ints:
    """The actions that take effect. A masked one becomes action 0."""
    taken = np.zeros(requested.size, np.int64)
    for action in range(1, len(allowed)):
        is_allowed = allowed[action]
        for i in range(requested.size):
            takes_effect = (requested[i] == action) & is_allowed[i] & (not restart[i])
            taken[i] += action * takes_effect
    return taken


@kernel
def _fall_back(fallbacks: Ints, batch: Batch, requested: Ints, taken: Ints) -> None:
    """Where action 0 is not what replaces a masked one, write the action that is."""
    for i in range(taken.size):
        if not batch.allowed[requested[i], i]:
            taken[i] = fallbacks[batch.states[i]]


@kernel
def _rewards_and_charges(
    cost: Floats, spends: Floats, states: Ints, actions: Ints, restart: Bools
) -> tuple[Floats, Floats]:
    """Each copy's reward, and what it charges to each budget."""
    rewards = np.empty(states.size)
    for i in range(states.size):
        slot_cost = cost[np.uint64(states[i]), np.uint64(actions[i])]
        rewards[i] = 0.0 if restart[i] else 0.0 - slot_cost

    charges = np.empty((states.size, len(spends)))
    for k in range(len(spends)):
        budget_spends = spends[k]
        for i in range(states.size):
            charge = budget_spends[np.uint64(states[i]), np.uint64(actions[i])]
            charges[i, k] = 0.0 if restart[i] else charge
    return rewards, charges


@kernel
def _observe(tables: Tables, batch: Batch, field_values: Ints) -> tuple[Ints, Masks]:
    """Each copy's true values, and its action mask."""
    states, levels, allowed, _ = batch
    n_buckets, size = levels.shape
    n_fields = field_values.shape[1]

    true_values = np.empty((size, n_buckets + n_fields), np.int64)
    for k in range(n_buckets):
        for i in range(size):
            true_values[i, k] = levels[k, i]
    for field in range(n_fields):
        column = np.uint64(n_buckets + field)
        for i in range(size):
            true_values[i, column] = field_values[np.uint64(states[i]), field]

    masks = np.ones((size, len(allowed)), np.int8)
    for action in range(first_masked(tables), len(allowed)):
        for i in range(size):
            masks[i, action] = allowed[action, i]
    return true_values, masks


@kernel
def _all_in_range(actions: Ints, n_actions: int) -> bool:
    """Whether 0 ≤ action < n_actions for all. It has no branch, so it is vectorised."""
    is_outside = False
    for i in range(actions.size):
        is_outside |= (actions[i] < 0) | (actions[i] >= n_actions)
    return not is_outside
