"""Many copies of an environment, stepped by one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from . import checks
from .actions import check_strict, masked_error
from .arrays import Bools, Floats, Ints
from .compiled import kernel
from .model import Description, Model, build
from .rendering import METADATA, Frame, Viewer
from .sampling import Batch, Tables, advance, streams_from

MAX_ENVS = 10_000_000


class TokenVectorEnv(VectorEnv[Ints, Any, Any]):
    """The batched form of `TokenEnv`, behind `gym.make_vec`. It takes the same arguments.

    A copy that truncates is reset by its next step, which ignores the action and is no
    transition. `reset` takes one seed (copy i gets seed + i) or a list of seeds, and
    `options={"reset_mask": ...}` resets some copies alone. A `max_episode_steps` of `None`
    or -1 means no limit.
    """

    def __init__(
        self,
        system: Description | Model,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        strict: bool = False,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.model = system if isinstance(system, Model) else build(system, **parameters)
        self.layout = self.model.layout
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_ENVS)
        self.strict = check_strict(strict)
        self.render_mode = render_mode
        self.metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space = self.layout.space()
        self.single_action_space = gym.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

        self._limit = -1
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1)
        self._tables = Tables.of(self.model)
        self._batch = Batch.of(
            self.model, self.np_random.integers(2**64, size=num_envs, dtype="u8")
        )
        self._elapsed = np.zeros(num_envs, np.int64)
        self._everyone = np.ones(num_envs, np.bool_)
        self._started = False
        self._viewers = [Viewer(self.layout, render_mode) for _ in range(num_envs) if render_mode]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Ints, dict[str, Any]]:
        chosen = np.array((options or {}).get("reset_mask", self._everyone))
        if chosen.shape != (self.num_envs,) or chosen.dtype != np.bool_:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {chosen!r}")
        fresh = Batch.of(self.model, self._seeded(seed))
        advance(self._tables, fresh, ~self._everyone, self._everyone)
        for current, new in zip(self._batch, fresh, strict=True):
            current[..., chosen] = new[..., chosen]
        self._elapsed[chosen] = 0
        self._started = True

        observations, masks = _observe(self._batch, self.model.system.states)
        for i in np.flatnonzero(chosen) if self._viewers else ():
            self._viewers[i].begin(observations[i])
        charges = np.zeros((self.num_envs, len(self.model.system.budgets)))
        return observations, self._info(masks, charges, ~self._everyone)

    def step(self, actions: Any) -> tuple[Ints, Floats, Bools, Bools, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        wanted, system = self._read(actions), self.model.system
        if self.strict:
            masked = (wanted == 1) & ~self._batch.allowed & (self._elapsed != self._limit)
            if masked.any():
                raise masked_error(_observe(self._batch, system.states)[0][masked][0], self.layout)
        # Plain tuples reach a kernel faster than named ones.
        observations, masks, rewards, truncated, charges, invalid, updates = _step(
            tuple(self._tables),
            tuple(self._batch),
            system.states,
            system.cost,
            system.applies,
            wanted,
            self._elapsed,
            self._limit,
        )
        for i, viewer in enumerate(self._viewers):
            if self._elapsed[i] == 0:
                viewer.begin(observations[i])
            else:
                viewer.record(updates[i], observations[i])
        terminated = np.zeros(self.num_envs, np.bool_)
        return observations, rewards, terminated, truncated, self._info(masks, charges, invalid)

    def action_masks(self) -> Bools:
        """Which actions each copy allows now: shape (num_envs, 2)."""
        return np.column_stack([self._everyone, self._batch.allowed])

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """One result per copy, as from Gymnasium's own vector environments."""
        if name in ("action_masks", "render"):
            return tuple(getattr(self, name)())
        value = getattr(self, f"single_{name}" if name.endswith("_space") else name)
        return (value(*args, **kwargs) if callable(value) else value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def render(self) -> tuple[Frame | None, ...]:  # type: ignore[override]
        return tuple(viewer.draw() for viewer in self._viewers) or (None,) * self.num_envs

    def _seeded(self, seed: Any) -> Any:
        streams = self._batch.streams.copy()
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise ValueError(f"seed must hold {self.num_envs} seeds, got {len(seed)}")
            given = [i for i, one in enumerate(seed) if one is not None]
            seeds = [checks.integer("seed", seed[i], 0) % 2**64 for i in given]
            streams[given] = streams_from(np.array(seeds, np.uint64))
        elif seed is not None:
            seed = checks.integer("seed", seed, 0)
            super().reset(seed=seed)
            streams = streams_from(np.arange(self.num_envs, dtype="u8") + np.uint64(seed % 2**64))
        return streams

    def _read(self, actions: Any) -> Ints:
        given = np.asarray(actions)
        whole = given.dtype.kind in "iub" or np.isin(given, (0, 1)).all()
        if whole and given.shape == (self.num_envs,):
            wanted = given.astype(np.int64)
            if _binary(wanted):
                return wanted
        raise ValueError(
            f"actions must be {self.num_envs} values, each 0 (idle) or 1 (update), got {actions!r}"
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
def _binary(actions: Ints) -> bool:
    bits = 0
    for i in range(actions.size):
        bits |= actions[i]
    return bits >> 1 == 0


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
    masks = np.ones((size, 2), np.int8)
    for i in range(size):
        masks[i, 1] = allowed[i]
    return observations, masks


@kernel
def _step(
    tables: Any,
    state: Any,
    values: Ints,
    cost: Floats,
    applies: Bools,
    wanted: Ints,
    elapsed: Ints,
    limit: int,
) -> tuple[Ints, Any, Floats, Bools, Floats, Bools, Bools]:
    batch, size = Batch(*state), wanted.size
    restart = elapsed == limit
    asked = (wanted == 1) & ~restart
    updates, invalid = asked & batch.allowed, asked & ~batch.allowed
    rewards, charges = np.empty(size), np.empty((size, applies.shape[0]))
    for i in range(size):
        paid = cost[np.uint64(batch.states[i]), np.uint64(updates[i])]
        rewards[i] = 0.0 if restart[i] else 0.0 - paid
        elapsed[i] = 0 if restart[i] else elapsed[i] + 1
    for k in range(applies.shape[0]):
        for i in range(size):
            charges[i, k] = updates[i] & applies[k, np.uint64(batch.states[i])]
    advance(Tables(*tables), batch, updates, restart)
    observations, masks = _observe(batch, values)
    return observations, masks, rewards, elapsed == limit, charges, invalid, updates
