"""Names for the things that users hand over."""

from typing import Any, NamedTuple, Protocol, TypeAlias

from token_envs.arrays import Env, Envs
from token_envs.problem import Problem

# These three are told apart by what they can do, so no narrower type is known.
Agent: TypeAlias = Any  # a function, a torch module, or a model with `predict`
Layer: TypeAlias = Any  # an environment, a batch or a wrapper, of Gymnasium or Stable-Baselines3
Nest: TypeAlias = Any  # an array, a tensor or a scalar, or a dict or tuple of nests


class VecEnvLike(Protocol):
    """A Stable-Baselines3 `VecEnv`, known without importing that library."""

    num_envs: int

    def step_wait(self) -> object: ...


# What the public functions accept as an environment.
EnvLike: TypeAlias = Env | Envs | VecEnvLike | Problem


class Inputs(NamedTuple):
    """What an agent is given in some states: an observation and an action mask for each."""

    observations: list[Nest]
    masks: list[Nest]

    def rows(self) -> list["Inputs"]:
        """The inputs of each state by itself."""
        pairs = zip(self.observations, self.masks, strict=True)
        return [Inputs([observation], [mask]) for observation, mask in pairs]
