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
        spaces = env.observation_space, gym.spaces.Box(0, 1, (2,), self.dtype)
        self.observation_space = gym.spaces.Dict(dict(zip(self.keys, spaces, strict=True)))

    def observation(self, observation: Any) -> dict[str, Any]:
        return self.pack(observation, self.get_wrapper_attr("action_masks")())

    def pack(self, observation: Any, mask: Bools) -> dict[str, Any]:
        return dict(zip(self.keys, (observation, mask.astype(self.dtype)), strict=True))


class TianshouMask(MaskInObservation):
    """Observations are `{"obs", "mask"}`, with a bool mask.

    Args:
        env: A single environment, which may be wrapped already.
    """

    keys = ("obs", "mask")


class RLlibMask(MaskInObservation):
    """Observations are `{"observations", "action_mask"}`, with a float32 mask.

    Args:
        env: A single environment, which may be wrapped already.
    """

    keys = ("observations", "action_mask")
    dtype = np.float32


class TorchRLMask(MaskInObservation):
    """Observations are `{"observation", "action_mask"}`, with a bool mask.

    Args:
        env: A single environment, which may be wrapped already.
    """

    keys = ("observation", "action_mask")
