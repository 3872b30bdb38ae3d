"""Put the action mask inside the observation, in the layout that each library expects."""

from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from ..arrays import Array, Bools, Env, Observation, Space


class MaskInObservation(gym.ObservationWrapper[Any, Any, Any], RecordConstructorArgs):
    """Observations become dicts of the inner observation and its action mask.

    Attributes:
        keys: The keys of those two.
        dtype: The mask's element type.
    """

    keys: tuple[str, str]
    dtype: type[np.bool_] | type[np.float32] = np.bool_

    def __init__(self, env: Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        observation_key, mask_key = self.keys
        mask_size = gym.spaces.flatdim(env.unwrapped.action_space)
        mask_space = gym.spaces.Box(0, 1, (mask_size,), self.dtype)  # type: ignore[arg-type]
        spaces = {observation_key: self.inner_space(), mask_key: mask_space}
        self.observation_space = gym.spaces.Dict(spaces)

    def inner_space(self) -> Space:
        """The space of what goes beside the mask."""
        return self.env.observation_space

    def observation(self, observation: Observation) -> dict[str, Array]:
        """The inner observation with the current mask."""
        mask = self.get_wrapper_attr("action_masks")()
        return self.pack(observation, mask)

    def pack(self, observation: Observation, mask: Bools) -> dict[str, Array]:
        """The dict of one observation and its mask."""
        observation_key, mask_key = self.keys
        return {observation_key: observation, mask_key: np.array(mask, self.dtype)}


class TianshouMask(MaskInObservation):
    """Observations are `{"obs", "mask"}`, with a bool mask.

    Args:
        env: A single environment, which may be wrapped already.

    Examples:
        >>> import gymnasium as gym
        >>> from token_envs.wrappers import TianshouMask
        >>> TianshouMask(gym.make("TokenAoII-v0")).reset(seed=0)[0]
        {'obs': array([0, 0]), 'mask': array([ True, False])}
    """

    keys = ("obs", "mask")


class RLlibMask(MaskInObservation):
    """Observations are `{"observations", "action_mask"}`, with a float32 mask.

    RLlib's masking module needs a flat float32 `Box`, so the values are given as one.

    Args:
        env: A single environment, which may be wrapped already.

    Examples:
        >>> import gymnasium as gym
        >>> from token_envs.wrappers import RLlibMask
        >>> observation, _ = RLlibMask(gym.make("TokenAoII-v0")).reset(seed=0)
        >>> observation["action_mask"]
        array([1., 0.], dtype=float32)
    """

    keys = ("observations", "action_mask")
    dtype = np.float32

    def inner_space(self) -> Space:
        space = self.env.observation_space
        if isinstance(space, gym.spaces.MultiDiscrete):  # flattening would make it one-hot
            low = space.start
            high = space.start + space.nvec - 1
        else:
            box = cast(gym.spaces.Box, gym.spaces.flatten_space(space))
            low = box.low
            high = box.high
        return gym.spaces.Box(low.ravel().astype(np.float32), high.ravel().astype(np.float32))

    def pack(self, observation: Observation, mask: Bools) -> dict[str, Array]:
        space = self.env.observation_space
        if not isinstance(space, gym.spaces.MultiDiscrete):
            observation = cast(Array, gym.spaces.flatten(space, observation))
        return super().pack(np.array(observation, np.float32).ravel(), mask)


class TorchRLMask(MaskInObservation):
    """Observations are `{"observation", "action_mask"}`, with a bool mask.

    Args:
        env: A single environment, which may be wrapped already.

    Examples:
        >>> import gymnasium as gym
        >>> from token_envs.wrappers import TorchRLMask
        >>> TorchRLMask(gym.make("TokenAoII-v0")).reset(seed=0)[0]
        {'observation': array([0, 0]), 'action_mask': array([ True, False])}
    """

    keys = ("observation", "action_mask")
