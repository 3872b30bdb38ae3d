"""A Gymnasium vector environment in the form that Stable-Baselines3 trains on."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from stable_baselines3.common.vec_env import VecEnv

from token_envs.arrays import Array, Bools, Envs, Info

from ..inspecting import foreign, layers, nests
from ..types import Layer, Nest

Indices = int | Iterable[int] | None

SETTABLE = ("strict",)  # of this package's own environments


class VecEnvAdapter(VecEnv):
    """Make what `gym.make_vec` returns into a Stable-Baselines3 `VecEnv` with action masks.

    An environment that finishes is reset in the same step, as Stable-Baselines3 expects. Its
    info then holds that of the episode's last step, with `terminal_observation` and
    `TimeLimit.truncated`. Other infos are empty.

    `set_attr` takes `strict`, and any attribute that one of your wrappers has. It refuses the rest,
    which would change nothing: a system's parameters are fixed when it is made.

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
        observations, self.batched_info = self.envs.reset(seed=_as_one_seed(seeds))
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
                infos[i] = _info_of_copy(info, i)
                infos[i].pop("final_obs", None)
                infos[i] |= infos[i].pop("final_info", {})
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
        copies = foreign.chosen_copies(self, indices)
        if attr_name in ("action_masks", "observation_space", "action_space"):
            return [getattr(self, attr_name)] * len(copies)
        wrapper = self._wrapper_with(attr_name)
        if wrapper is None and self._copies_have(attr_name):
            values = self._base.call("get_wrapper_attr", attr_name)
            return [values[i] for i in copies]
        return [getattr(wrapper or self._base, attr_name)] * len(copies)

    def set_attr(self, attr_name: str, value: object, indices: Indices = None) -> None:
        copies = set(foreign.chosen_copies(self, indices))
        wrapper = self._wrapper_with(attr_name)
        if wrapper is None and self._copies_have(attr_name):
            if attr_name not in SETTABLE and any(
                self._base.call("visit", partial(_has, attr_name))
            ):
                raise _has_no_effect(attr_name)
            values = self.get_attr(attr_name)
            self._base.set_attr(
                attr_name, [value if i in copies else v for i, v in enumerate(values)]
            )
            return
        if len(copies) < self.num_envs:
            raise ValueError(f"the batch shares {attr_name!r}; indices must be None, got {indices}")
        if wrapper is None and attr_name not in SETTABLE:
            raise _has_no_effect(attr_name)
        setattr(wrapper or self._base, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: Indices = None) -> list[bool]:
        return [False for _ in foreign.chosen_copies(self, indices)]

    def get_images(self) -> Any:
        return self.envs.render()

    def close(self) -> None:
        self.envs.close()

    @property
    def _base(self) -> Layer:
        return self.envs.unwrapped

    def _wrapper_with(self, name: str) -> Layer | None:
        """The outermost wrapper of the whole batch that has this attribute of its own."""
        if hasattr(VectorWrapper, name):
            return None
        wrappers = [
            layer for layer in layers.first_copy(self.envs) if isinstance(layer, VectorWrapper)
        ]
        return next((wrapper for wrapper in wrappers if hasattr(wrapper, name)), None)

    def _copies_have(self, name: str) -> bool:
        """Whether the batch is of single environments, which have this attribute."""
        is_of_singles = isinstance(self._base, SyncVectorEnv | AsyncVectorEnv)
        return is_of_singles and all(self._base.call("has_wrapper_attr", name))

    def _reset_copies(self, copies: Bools) -> Nest:
        observations, info = self.envs.reset(options={"reset_mask": copies.copy()})
        self._masks[copies] = _masks_in(info)[copies]
        return nests.copied(observations)


def _has(name: str, env: Layer) -> bool:
    return hasattr(env, name)


def _has_no_effect(name: str) -> ValueError:
    return ValueError(
        f"setting {name!r} would have no effect: only strict and your wrappers' attributes can be "
        "set. For other parameters, make a new batch"
    )


def _info_of_copy(info: Info, copy: int) -> Info:
    """One copy's part of a batched info, in which `_key` says which copies have `key`."""
    own = {}
    for key, values in info.items():
        is_flag = key.startswith("_") and key[1:] in info
        if is_flag or (f"_{key}" in info and not info[f"_{key}"][copy]):
            continue
        if isinstance(values, dict):
            own[key] = _info_of_copy(values, copy)
        else:
            own[key] = nests.copied(values[copy] if np.ndim(values) else values)
    return own


def _masks_in(info: Info) -> Bools:
    """The masks in a batched info, with one flat row for each copy."""
    masks = info["action_mask"]
    if masks.dtype == object:  # Gymnasium's own batches keep a copy's tuple of masks, or else None
        example = next(mask for mask in masks if mask is not None)
        blank = np.zeros_like(example)
        masks = np.array([blank if mask is None else mask for mask in masks])
    return np.asarray(masks, np.bool_).reshape(len(masks), -1).copy()


def _as_one_seed(seeds: Any) -> Any:
    """Some batches take no list. One seed stands for itself and those that follow it."""
    if seeds is None or all(seed is None for seed in seeds):
        return None
    first = seeds[0]
    return (
        first
        if first is not None and list(seeds) == list(range(first, first + len(seeds)))
        else seeds
    )
