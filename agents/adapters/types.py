"""Names for the things that users hand over."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from token_envs import checks
from token_envs.arrays import Env, Envs
from token_envs.problem import Problem

RETURNS = ("actions", "logits", "probabilities", "values")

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


@dataclass(frozen=True)
class Reading:
    """What the caller has said about how to read an agent. None means that nothing was said.

    Attributes:
        deterministic: Take the likeliest action, or else the action distribution.
        returns: What a network gives, if the agent is one.
        batched: Call it on a batch of observations, or else on one at a time.
        masked: Keep it to the allowed actions, or else let a masked action idle.
        frozen: Take the wrappers' running statistics as they stand.
    """

    deterministic: bool | None = None
    returns: str | None = None
    batched: bool | None = None
    masked: bool | None = None
    frozen: bool = False

    def __post_init__(self) -> None:
        if self.returns is not None:
            checks.choice("returns", self.returns, RETURNS)
        for name in ("batched", "masked"):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_ | None):
                raise ValueError(f"{name} must be True, False or None, got {value!r}")


class Inputs(NamedTuple):
    """What an agent is given in some states: an observation and an action mask for each."""

    observations: list[Nest]
    masks: list[Nest]

    def rows(self) -> list["Inputs"]:
        """The inputs of each state by itself."""
        pairs = zip(self.observations, self.masks, strict=True)
        return [Inputs([observation], [mask]) for observation, mask in pairs]
