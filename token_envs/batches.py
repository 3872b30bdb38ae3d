"""What the native batches share: seeds, time limits and resets."""

from collections.abc import Sequence
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from . import checks
from .actions import check_strict
from .arrays import Array, Bools, Info, Ints, Observation, Streams
from .hooks import HookableBatch
from .layout import Ranges
from .options import checked_options, true_values
from .rendering import METADATA, Frame
from .sampling import streams_from

MAX_ENVS = 10_000_000
NO_LIMIT = -1

Seeds = int | Sequence[int | None] | None


class Drawable(Protocol):
    def draw(self) -> Frame: ...


class NativeBatch(VectorEnv[Observation, Any, Array], HookableBatch):
    """Copies of one environment, stepped together.

    `reset` takes one seed (copy i gets seed + i) or a list of seeds, and
    `options={"reset_mask": ...}` resets some copies alone. `options={"state": ...}` starts them
    all in one state, or each in its own. A `max_episode_steps` of `None`
    or -1 means no limit. `autoreset_mode` says what becomes of a copy that truncates:

    - `NEXT_STEP`, the default: its next step resets it, ignores the action and is no transition.
    - `SAME_STEP`: it is reset at once, and the info holds its `final_obs` and `final_info`.
    - `DISABLED`: the caller resets it.

    A subclass sets `model`, `layout` and `single_action_space` before it calls `__init__`.
    """

    layout: Ranges
    _viewers: Sequence[Drawable] = ()

    def __init__(
        self,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str | None,
        strict: bool,
        render_mode: str | None,
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_ENVS)
        self.strict = check_strict(strict)
        self.render_mode = render_mode

        if autoreset_mode is None:
            self._mode = AutoresetMode.NEXT_STEP
            # TorchRL reads this attribute, and refuses NEXT_STEP. Told DISABLED, it resets
            # finished copies itself, which the default mode allows as well.
            self.autoreset_mode = AutoresetMode.DISABLED
        else:
            self._mode = _read_mode(autoreset_mode)
            self.autoreset_mode = self._mode
        self.metadata = METADATA | {"autoreset_mode": self._mode}

        self.single_observation_space = self.layout.space(self.model.observation)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

        self._episode_steps = NO_LIMIT
        if max_episode_steps not in (None, NO_LIMIT):
            self._episode_steps = checks.integer("max_episode_steps", max_episode_steps, 1)
        self._streams = self.np_random.integers(2**64, size=num_envs, dtype=np.uint64)
        self._elapsed = np.zeros(num_envs, np.int64)
        self._all_copies = np.ones(num_envs, np.bool_)
        self._has_reset = False

    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Observation, Info]:
        options = checked_options(options, ["state", "reset_mask"])
        chosen = np.array(options.get("reset_mask", self._all_copies))
        if chosen.shape != (self.num_envs,) or chosen.dtype != np.bool_:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {chosen!r}")
        state = options.get("state")
        values = None if state is None else self._read_state(state)
        streams = self._seeded_streams(seed)
        self._elapsed[chosen] = 0
        self._has_reset = True
        return self._restart(chosen, streams, values)

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """One result per copy, as from Gymnasium's own vector environments."""
        if name in ("action_masks", "render"):
            return tuple(getattr(self, name)())
        if name.endswith("_space"):
            name = f"single_{name}"
        value = getattr(self, name)
        if callable(value):
            value = value(*args, **kwargs)
        return (value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute, once for each copy."""
        return self.call(name)

    def render(self) -> tuple[Frame | None, ...]:  # type: ignore[override]
        if not self._viewers:
            return (None,) * self.num_envs
        return tuple(viewer.draw() for viewer in self._viewers)

    def _read_state(self, state: object) -> Ints:
        """The option "state" in the form that `_restart` takes, with a row for each copy."""
        return true_values(self.layout, state, self.num_envs)

    def _restart(
        self, chosen: Bools, streams: Streams, values: Ints | None = None
    ) -> tuple[Observation, Info]:
        """Put the chosen copies at the start, or where `values` say, with these streams."""
        raise NotImplementedError

    def _at_time_limit(self) -> Bools:
        return np.asarray(self._elapsed == self._episode_steps)

    def _check_can_step(self) -> None:
        if not self._has_reset:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._mode is AutoresetMode.DISABLED and self._at_time_limit().any():
            raise gym.error.ResetNeeded("autoreset is disabled; reset the copies that truncated")

    def _reset_within_step(
        self, ended: Bools, last_observations: Observation, last_info: Info
    ) -> tuple[Observation, Info]:
        """Reset the copies that have ended, and move what they last showed into the info."""
        self._elapsed[ended] = 0
        observations, info = self._restart(ended, self._streams.copy())

        final_observations = np.full(self.num_envs, None, object)
        for i in np.flatnonzero(ended):
            final_observations[i] = last_observations[i]
        for key, values in last_info.items():
            info[key][~ended] = values[~ended]
            values[~ended] = 0

        info["final_obs"] = final_observations
        info["_final_obs"] = ended.copy()
        info["final_info"] = last_info
        info["_final_info"] = ended.copy()
        return observations, info

    def _as_observations(self, true_values: Ints) -> Observation:
        if self.model.observation == "scaled":
            return self.layout.scale(true_values)
        return true_values

    def _seeded_streams(self, seed: Seeds) -> Streams:
        """The streams that the copies would have after a reset with `seed`."""
        if seed is None:
            return self._streams.copy()

        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise ValueError(f"seed must hold {self.num_envs} seeds, got {len(seed)}")
            seeded = [i for i, each in enumerate(seed) if each is not None]
            seeds = [checks.integer("seed", seed[i], 0) % 2**64 for i in seeded]
            streams = self._streams.copy()
            streams[seeded] = streams_from(np.array(seeds, np.uint64))
            return streams

        first = checks.integer("seed", seed, 0)
        super().reset(seed=first)
        offsets = np.arange(self.num_envs, dtype=np.uint64)
        return streams_from(offsets + np.uint64(first % 2**64))


def _read_mode(mode: AutoresetMode | str) -> AutoresetMode:
    """An autoreset mode that was given as a member of the enumeration, its value or its name."""
    if isinstance(mode, AutoresetMode):
        return mode
    modes = {key: member for member in AutoresetMode for key in (member.value, member.name)}
    return modes[checks.choice("autoreset_mode", mode, modes)]
