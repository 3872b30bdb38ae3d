"""Many copies of an environment, stepped by one compiled call."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from .actions import listed
from .arrays import Bools, Floats, Ints
from .batches import NativeBatch
from .compiled import kernel
from .model import Description, Model, build
from .rendering import Viewer
from .sampling import Batch, Tables, advance
from .taps import NO_MOVE, RESET


class TokenVectorEnv(NativeBatch):
    """The batched form of `TokenEnv`, behind `gym.make_vec`. It takes the same arguments."""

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
        self._batch = Batch.of(self.model, self._streams)
        self._viewers = [Viewer(self.layout, render_mode) for _ in range(num_envs) if render_mode]

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        self._check_running()
        wanted, system, landings = self._read(actions), self.model.system, None
        if self.strict or self.tap is not None:
            allowed = self._batch.allowed[wanted, np.arange(self.num_envs)]
            moves = np.where(self._elapsed == self._limit, RESET, wanted * allowed)
            if self.strict and (masked := ~allowed & (moves != RESET)).any():
                observation = _observe(self._batch, system.states)[0][masked][0]
                raise self.layout.masked_error(wanted[masked][0], observation)
            landings = None if self.tap is None else self.tap.batch(self, moves)
        # Plain tuples reach a kernel faster than named ones.
        observations, masks, rewards, truncated, charges, invalid, taken = _step(
            tuple(self._tables),
            tuple(self._batch),
            system.states,
            system.cost,
            system.spends,
            wanted,
            self._elapsed,
            self._limit,
        )
        if landings is not None:
            self._place(landings)
            observations, masks = _observe(self._batch, system.states)
        for i, viewer in enumerate(self._viewers):
            if self._elapsed[i] == 0:
                viewer.begin(observations[i])
            else:
                viewer.record(taken[i], observations[i])
        observations, info = self._shown(observations), self._info(masks, charges, invalid)
        if self._mode is AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._start_again(truncated, observations, info)
        return observations, rewards, np.zeros(self.num_envs, np.bool_), truncated, info

    @property
    def position(self) -> Ints:
        """For each copy, its buckets' levels and then the index of its system's state."""
        return np.column_stack([*self._batch.levels, self._batch.states])

    def action_masks(self) -> Bools:
        """Which actions each copy allows now: shape (num_envs, actions)."""
        return self._batch.allowed.T.copy()

    def _restart(self, chosen: Bools, streams: Any) -> tuple[Any, dict[str, Any]]:
        landings = self.tap.batch(self, np.where(chosen, RESET, NO_MOVE)) if self.tap else None
        fresh = Batch.of(self.model, streams)
        advance(self._tables, fresh, np.zeros(self.num_envs, np.int64), self._everyone)
        for current, new in zip(self._batch, fresh, strict=True):
            current[..., chosen] = new[..., chosen]
        if landings is not None:
            self._place(landings)

        observations, masks = _observe(self._batch, self.model.system.states)
        for i in np.flatnonzero(chosen) if self._viewers else ():
            self._viewers[i].begin(observations[i])
        charges = np.zeros((self.num_envs, len(self.model.system.budgets)))
        return self._shown(observations), self._info(masks, charges, ~self._everyone)

    def _place(self, landings: Ints) -> None:
        placed = landings[:, -1] >= 0
        levels, states = landings[placed, :-1].T, landings[placed, -1]
        self._batch.levels[:, placed], self._batch.states[placed] = levels, states
        self._batch.allowed[:, placed] = self.layout.masks_at(landings[placed]).T

    def _read(self, actions: Any) -> Ints:
        given, names = np.asarray(actions), self.layout.actions
        whole = given.dtype.kind in "iub" or np.isin(given, range(len(names))).all()
        if whole and given.shape == (self.num_envs,):
            wanted = given.astype(np.int64)
            if _below(wanted, len(names)):
                return wanted
        raise ValueError(
            f"actions must be {self.num_envs} values, each {listed(names)}, got {actions!r}"
        )

    def _info(self, masks: Any, charges: Floats, invalid: Bools) -> dict[str, Any]:
        return {
            "action_mask": masks,
            "_action_mask": self._everyone.copy(),
            "cost": charges,
            "_cost": self._everyone.copy(),
            "invalid_action": invalid,
            "_invalid_action": self._everyone.copy(),
        }


@kernel
def _below(actions: Ints, count: int) -> bool:
    bits = 0
    for i in range(actions.size):
        bits |= actions[i] | (count - 1 - actions[i])
    return bits >= 0


@kernel
def _observe(batch: Batch, values: Ints) -> tuple[Ints, Any]:
    states, levels, allowed, _ = batch
    buckets, size = levels.shape
    observations = np.empty((size, buckets + values.shape[1]), np.int64)
    for k in range(buckets):
        for i in range(size):
            observations[i, k] = levels[k, i]
    for field in range(values.shape[1]):
        for i in range(size):
            observations[i, np.uint64(buckets + field)] = values[np.uint64(states[i]), field]
    masks = np.ones((size, len(allowed)), np.int8)
    for action in range(1, len(allowed)):
        for i in range(size):
            masks[i, action] = allowed[action, i]
    return observations, masks


@kernel
def _step(
    tables: Any,
    state: Any,
    values: Ints,
    cost: Floats,
    spends: Floats,
    wanted: Ints,
    elapsed: Ints,
    limit: int,
) -> tuple[Ints, Any, Floats, Bools, Floats, Bools, Ints]:
    batch, size = Batch(*state), wanted.size
    restart, taken = elapsed == limit, np.zeros(size, np.int64)
    for action in range(1, len(batch.allowed)):
        allowed = batch.allowed[action]
        for i in range(size):
            taken[i] += action * ((wanted[i] == action) & allowed[i] & (not restart[i]))
    invalid = (taken != wanted) & ~restart
    rewards, charges = np.empty(size), np.empty((size, len(spends)))
    for i in range(size):
        paid = cost[np.uint64(batch.states[i]), np.uint64(taken[i])]
        rewards[i] = 0.0 if restart[i] else 0.0 - paid
        elapsed[i] = 0 if restart[i] else elapsed[i] + 1
    for k in range(len(spends)):
        spent = spends[k]
        for i in range(size):
            charge = spent[np.uint64(batch.states[i]), np.uint64(taken[i])]
            charges[i, k] = 0.0 if restart[i] else charge
    advance(Tables(*tables), batch, taken, restart)
    observations, masks = _observe(batch, values)
    return observations, masks, rewards, elapsed == limit, charges, invalid, taken
