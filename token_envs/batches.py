"""What the native batches share: seeds, time limits and resets."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from . import checks
from .actions import check_strict
from .arrays import Bools, Ints
from .rendering import METADATA, Frame
from .sampling import streams_from
from .taps import Tap

MAX_ENVS = 10_000_000


class NativeBatch(VectorEnv[Any, Any, Any]):
    """Copies of one environment, stepped together.

    `reset` takes one seed (copy i gets seed + i) or a list of seeds, and
    `options={"reset_mask": ...}` resets some copies alone. A `max_episode_steps` of `None`
    or -1 means no limit. `autoreset_mode` says what becomes of a copy that truncates:

    - `NEXT_STEP`, the default: its next step resets it, ignores the action and is no transition.
    - `SAME_STEP`: it is reset at once, and the info holds its `final_obs` and `final_info`.
    - `DISABLED`: the caller resets it.
    """

    model: Any
    layout: Any
    tap: Tap | None = None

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
        self._mode = AutoresetMode.NEXT_STEP if autoreset_mode is None else _mode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self._mode}
        # TorchRL reads this attribute, and refuses NEXT_STEP. Told DISABLED, it resets finished
        # copies itself, which the default mode allows as well.
        self.autoreset_mode = AutoresetMode.DISABLED if autoreset_mode is None else self._mode
        self.single_observation_space = self.layout.space(self.model.observation)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

        self._limit = -1
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1)
        self._streams = self.np_random.integers(2**64, size=num_envs, dtype="u8")
        self._elapsed = np.zeros(num_envs, np.int64)
        self._everyone = np.ones(num_envs, np.bool_)
        self._started = False
        self._viewers: list[Any] = []

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        chosen = np.array((options or {}).get("reset_mask", self._everyone))
        if chosen.shape != (self.num_envs,) or chosen.dtype != np.bool_:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, got {chosen!r}")
        streams = self._seeded(seed)
        self._elapsed[chosen], self._started = 0, True
        return self._restart(chosen, streams)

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

    def _restart(self, chosen: Bools, streams: Any) -> tuple[Any, dict[str, Any]]:
        """Put the chosen copies at the start, with these random streams."""
        raise NotImplementedError

    def _check_running(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._mode is AutoresetMode.DISABLED and (self._elapsed == self._limit).any():
            raise gym.error.ResetNeeded("autoreset is disabled; reset the copies that truncated")

    def _start_again(
        self, ended: Bools, last: Any, last_info: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Reset within a step, and move what the ended copies last showed into the info."""
        self._elapsed[ended] = 0
        observations, info = self._restart(ended, self._streams.copy())
        finals, final_info = np.full(self.num_envs, None, object), {}
        for i in np.flatnonzero(ended):
            finals[i] = last[i]
        for key, values in last_info.items():
            info[key][~ended] = values[~ended]
            values[~ended] = 0
            final_info[key] = values
        info |= {"final_obs": finals, "_final_obs": ended.copy()}
        return observations, info | {"final_info": final_info, "_final_info": ended.copy()}

    def _shown(self, observations: Ints) -> Any:
        scaled = self.model.observation == "scaled"
        return self.layout.scale(observations) if scaled else observations

    def _seeded(self, seed: Any) -> Any:
        streams = self._streams.copy()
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


def _mode(mode: AutoresetMode | str) -> AutoresetMode:
    """A member of the enumeration, its value or its name."""
    modes = {key: mode for mode in AutoresetMode for key in (mode.value, mode.name)}
    given = mode.value if isinstance(mode, AutoresetMode) else mode
    return modes[checks.choice("autoreset_mode", given, modes)]
