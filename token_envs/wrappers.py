"""Put the action mask inside the observation, in the layout that each library expects."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from .arrays import Bools

__all__ = ["RLlibMask", "TianshouMask", "TorchRLMask"]


class MaskInObservation(gym.ObservationWrapper[Any, Any, Any], RecordConstructorArgs):
    keys: tuple[str, str]
    dtype: Any = np.bool_

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        actions: Any = env.unwrapped.action_space
        spaces = (
            self.inner_space(),
            gym.spaces.Box(0, 1, (gym.spaces.flatdim(actions),), self.dtype),
        )
        self.observation_space = gym.spaces.Dict(dict(zip(self.keys, spaces, strict=True)))

    def inner_space(self) -> gym.Space[Any]:
        return self.env.observation_space

    def observation(self, observation: Any) -> dict[str, Any]:
        return self.pack(observation, self.get_wrapper_attr("action_masks")())

    def pack(self, observation: Any, mask: Bools) -> dict[str, Any]:
        return dict(zip(self.keys, (observation, np.array(mask, self.dtype)), strict=True))


class TianshouMask(MaskInObservation):
    """Observations are `{"obs", "mask"}`, with a bool mask.

    Args:
        env: A single environment, which may be wrapped already.
    """

    keys = ("obs", "mask")


class RLlibMask(MaskInObservation):
    """Observations are `{"observations", "action_mask"}`, with a float32 mask.

    RLlib's masking module needs a flat float32 `Box`, so the values are given as one.

    Args:
        env: A single environment, which may be wrapped already.
    """

    keys = ("observations", "action_mask")
    dtype = np.float32

    def inner_space(self) -> gym.Space[Any]:
        space = self.env.observation_space
        if isinstance(space, gym.spaces.MultiDiscrete):
            low, high = space.start, space.start + space.nvec - 1
        else:
            box: Any = gym.spaces.flatten_space(space)
            low, high = box.low, box.high
        return gym.spaces.Box(low.ravel().astype(np.float32), high.ravel().astype(np.float32))

    def pack(self, observation: Any, mask: Bools) -> dict[str, Any]:
        space = self.env.observation_space
        if not isinstance(space, gym.spaces.MultiDiscrete):
            observation = gym.spaces.flatten(space, observation)
        return super().pack(np.array(observation, np.float32).ravel(), mask)


class TorchRLMask(MaskInObservation):
    """Observations are `{"observation", "action_mask"}`, with a bool mask.

    Args:
        env: A single environment, which may be wrapped already.
    """

    keys = ("observation", "action_mask")
