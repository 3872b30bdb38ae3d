"""A Gymnasium vector environment in the form that Stable-Baselines3 trains on."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from token_envs.arrays import Array, Bools, Envs, Info

from . import foreign, nests
from .types import Layer, Nest

Indices = int | Iterable[int] | None


class VecEnvAdapter(VecEnv):
    """Make what `gym.make_vec` returns into a Stable-Baselines3 `VecEnv` with action masks.

    An environment that finishes is reset in the same step, as Stable-Baselines3 expects. Its
    info then holds `terminal_observation` and `TimeLimit.truncated`; other infos are empty.

    Args:
        envs: A Gymnasium vector environment, in any autoreset mode.

    Attributes:
        batched_info: The last step's Gymnasium info.

    Raises:
        ValueError: If `envs` is not a vector environment.

    Examples:
        >>> import gymnasium as gym
        >>> from sb3_contrib import MaskablePPO
        >>> from token_agents.sb3 import VecEnvAdapter
        >>> envs = VecEnvAdapter(gym.make_vec("token_envs:TokenAoII-v0", 8))
        >>> MaskablePPO("MlpPolicy", envs, n_steps=8).learn(64).num_timesteps
        64
    """

    def __init__(self, envs: Envs) -> None:
        if not isinstance(envs, VectorEnv):
            raise ValueError(f"expected the result of gym.make_vec, got {envs!r}")
        self.envs = envs
        self.batched_info: Info = {}
        mask_size = gym.spaces.flatdim(envs.unwrapped.single_action_space)
        self._masks = np.ones((envs.num_envs, mask_size), np.bool_)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Nest:
        seeds = foreign.take_pending_seeds(self)
        observations, self.batched_info = self.envs.reset(seed=seeds)  # type: ignore[arg-type]
        self._masks = _masks_in(self.batched_info)
        return nests.copied(observations)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Nest, Array, Bools, list[Info]]:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        observations = nests.copied(observations)  # with copy=False, the next call overwrites them
        self.batched_info = info
        self._masks = _masks_in(info)

        dones = terminated | truncated
        infos: list[Info] = [{} for _ in range(self.num_envs)]
        if dones.any():
            has_reset = self.envs.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
            for i in np.flatnonzero(dones).tolist():
                last = info["final_obs"][i] if has_reset else nests.row(observations, i)
                infos[i]["terminal_observation"] = nests.copied(last)
                infos[i]["TimeLimit.truncated"] = not terminated[i]
            if not has_reset:
                observations = self._reset_copies(dones)
        return observations, rewards.astype(np.float32), dones, infos

    def action_masks(self) -> Bools:
        """Which actions each copy allows now."""
        return self._masks.copy()

    def env_method(
        self, method_name: str, *args: object, indices: Indices = None, **kwargs: object
    ) -> Any:
        copies = foreign.chosen_copies(self, indices)
        if method_name == "action_masks":
            return self._masks[copies]
        results = self._base.call(method_name, *args, **kwargs)
        return [results[i] for i in copies]

    def get_attr(self, attr_name: str, indices: Indices = None) -> list[Any]:
        is_own = attr_name in ("action_masks", "observation_space", "action_space")
        value = getattr(self if is_own else self._base, attr_name)
        return [value for _ in foreign.chosen_copies(self, indices)]

    def set_attr(self, attr_name: str, value: object, indices: Indices = None) -> None:
        if len(set(foreign.chosen_copies(self, indices))) < self.num_envs:
            raise ValueError(f"the batch shares {attr_name!r}; indices must be None, got {indices}")
        setattr(self._base, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: Indices = None) -> list[bool]:
        return [False for _ in foreign.chosen_copies(self, indices)]

    def get_images(self) -> Any:
        return self.envs.render()

    def close(self) -> None:
        self.envs.close()

    @property
    def _base(self) -> Layer:
        return self.envs.unwrapped

    def _reset_copies(self, copies: Bools) -> Nest:
        observations, info = self.envs.reset(options={"reset_mask": copies.copy()})
        self._masks[copies] = _masks_in(info)[copies]
        return nests.copied(observations)


def _masks_in(info: Info) -> Bools:
    """The masks in a batched info, with one flat row for each copy."""
    masks = info["action_mask"]
    if masks.dtype == object:  # Gymnasium's own batches keep a copy's tuple of masks, or else None
        example = next(mask for mask in masks if mask is not None)
        blank = np.zeros_like(example)
        masks = np.array([blank if mask is None else mask for mask in masks])
    return np.asarray(masks, np.bool_).reshape(len(masks), -1).copy()
