"""Short names for the types that the whole project passes around."""

from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Actions = NDArray[np.uint8]
Masks = NDArray[np.int8]  # action masks, as `Space.sample` takes them
Streams = NDArray[np.uint64]  # the states of random number streams
Array = NDArray[Any]  # of any element type

# Whole numbers, or float32 with observation="scaled".
Observation: TypeAlias = Array
Info = dict[str, Any]
Parameters = dict[str, Any]

# Wrappers may give an environment any observations and actions.
Env: TypeAlias = gym.Env[Any, Any]
Envs: TypeAlias = VectorEnv[Any, Any, Any]
Space: TypeAlias = gym.Space[Any]
