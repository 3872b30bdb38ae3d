"""Report regret against the optimal average cost while an agent runs.

Stored `EnvSpec`s name this module, so it stays at the top of the package.
"""

from typing import Any, SupportsFloat

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from token_envs.arrays import Env, Info, Observation

from . import api
from .adapters import problem_of


class RecordRegret(gym.Wrapper[Observation, Any, Observation, Any], RecordConstructorArgs):
    """Adds `info["regret"]`: the cost so far, less the optimal average cost of as many slots.

    The sum runs on across episodes, and luck can make it negative. Put this wrapper inside any
    that changes the reward.

    Args:
        env: A single environment.

    Attributes:
        optimum: The optimal average cost.
        regret: The regret so far.

    Raises:
        ValueError: If `env` has no model, or the model is too large to solve.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import RecordRegret
        >>> env = RecordRegret(gym.make("token_envs:TokenAoII-v0"))
        >>> _ = env.reset(seed=0)
        >>> *_, info = env.step(0)  # the first slot costs nothing
        >>> round(info["regret"], 4)
        -5.9682
    """

    def __init__(self, env: Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.optimum = api.optimum(problem_of(env))
        self.regret = 0.0

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"regret": self.regret}

    def step(self, action: object) -> tuple[Observation, SupportsFloat, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = -float(reward)
        self.regret += cost - self.optimum
        return observation, reward, terminated, truncated, info | {"regret": self.regret}
