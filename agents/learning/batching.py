"""Run many copies of the environment that a learner was given."""

import copy
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv, VectorEnv

from token_envs.fleets.layout import FleetLayout
from token_envs.fleets.model import Fleet
from token_envs.fleets.vector import FleetVectorEnv
from token_envs.layout import Layout
from token_envs.vector import TokenVectorEnv

from ..support.stacks import is_bare, problem_of


class Unscaled(gym.ObservationWrapper[Any, Any, Any]):
    """Scaled observations as the whole numbers that they stand for."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.layout = layout_of(env)
        self.observation_space = self.layout.space()

    def observation(self, observation: Any) -> Any:
        return self.layout.unscale(observation)


def discrete(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    """`env` with the discrete observations that the learners read."""
    return env if env.observation_space == layout_of(env).space() else Unscaled(env)


def batched(env: gym.Env[Any, Any], copies: int) -> VectorEnv[Any, Any, Any]:
    """The native batch, unless `env` has wrappers or a class that it would leave out.

    The native batch has no time limit. The objective is a long-run average, and a large bucket
    takes more than one episode to fill.
    """
    if is_bare(env.env if isinstance(env, Unscaled) else env):
        model: Any = replace(problem_of(env), observation="discrete")
        kind = FleetVectorEnv if isinstance(model, Fleet) else TokenVectorEnv
        envs = kind(model, num_envs=copies)
        if tap := vars(env.unwrapped).get("tap"):
            envs.tap = tap
        return envs
    return SyncVectorEnv([lambda: copy.deepcopy(env)] * copies)


def layout_of(env: Any) -> Any:
    """The `Layout` or `FleetLayout` of an environment that a learner can use."""
    layout = getattr(getattr(env, "unwrapped", None), "layout", None)
    if not isinstance(env, gym.Env) or not isinstance(layout, Layout | FleetLayout):
        raise ValueError(f"expected an environment such as gym.make('TokenAoII-v0'), got {env!r}")
    if env.observation_space not in (layout.space(), env.unwrapped.observation_space):
        raise ValueError(
            f"a learner needs the plain observations ({layout}), got {env.observation_space}"
        )
    return layout


def spread_seed(seed: int) -> int:
    """Copies are seeded with seed, seed + 1, and so on, so nearby seeds must be moved apart."""
    return int(np.random.SeedSequence(seed).generate_state(1)[0])
