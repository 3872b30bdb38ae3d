"""A Gymnasium vector environment in the form that Stable-Baselines3 trains on."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from token_envs.arrays import Bools

from ..support import nests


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
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(envs, VectorEnv):
            raise ValueError(f"expected the result of gym.make_vec, got {envs!r}")
        self.envs = envs
        self.batched_info: dict[str, Any] = {}
        actions: Any = envs.unwrapped.single_action_space
        self._masks = np.ones((envs.num_envs, gym.spaces.flatdim(actions)), np.bool_)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        seeds: Any = self._seeds
        observations, self.batched_info = self.envs.reset(seed=seeds)
        self._reset_seeds()
        self._masks = _masks_in(self.batched_info)
        return nests.copied(observations)

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        self.batched_info, self._masks = info, _masks_in(info)
        # With copy=False, the next call would write over these.
        observations, done = nests.copied(observations), terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if done.any():
            has_reset = self.envs.metadata.get("autoreset_mode") is AutoresetMode.SAME_STEP
            for i in np.flatnonzero(done):
                last = info["final_obs"][i] if has_reset else nests.row(observations, i)
                infos[i]["terminal_observation"] = nests.copied(last)
                infos[i]["TimeLimit.truncated"] = not terminated[i]
            if not has_reset:
                observations, info = self.envs.reset(options={"reset_mask": done.copy()})
                observations = nests.copied(observations)
                self._masks[done] = _masks_in(info)[done]
        return observations, rewards.astype(np.float32), done, infos

    def action_masks(self) -> Bools:
        return self._masks.copy()

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        if method_name == "action_masks":
            return self._masks[list(self._get_indices(indices))]
        results = self._base.call(method_name, *args, **kwargs)
        return [results[i] for i in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        owner = self if attr_name in ("action_masks", "observation_space", "action_space") else None
        return [getattr(owner or self._base, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise ValueError(f"the batch shares {attr_name!r}; indices must be None, got {indices}")
        setattr(self._base, attr_name, value)

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: Any = None
    ) -> list[bool]:
        return [False] * len(list(self._get_indices(indices)))

    def get_images(self) -> Any:
        return self.envs.render()

    def close(self) -> None:
        self.envs.close()

    @property
    def _base(self) -> Any:
        return self.envs.unwrapped


def _masks_in(info: dict[str, Any]) -> Bools:
    """A row for each copy. A fleet's has each channel's mask in turn."""
    masks = info["action_mask"]
    if masks.dtype == object:  # Gymnasium's own batches keep each copy's tuple, or else None
        blank = 0 * np.array(next(mask for mask in masks if mask is not None))
        masks = np.array([blank if mask is None else mask for mask in masks])
    return np.asarray(masks.astype(np.bool_).reshape(len(masks), -1))
