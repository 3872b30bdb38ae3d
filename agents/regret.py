"""Report regret against the optimal average cost while an agent runs.

Stored `EnvSpec`s name this module, so it stays at the top of the package.
"""

from typing import Any, SupportsFloat

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from .planning.solver import optimum
from .support.stacks import problem_of


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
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
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.optimum = optimum(problem_of(env))
        self.regret = 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"regret": self.regret}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.regret += -float(reward) - self.optimum
        return observation, reward, terminated, truncated, info | {"regret": self.regret}
