"""Prepare the environment that a learner was given: read its layout, and run many copies of it."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv

from token_envs.arrays import Env, Envs, Ints, Observation
from token_envs.batches import NativeBatch
from token_envs.layout import Layout, Ranges
from token_envs.vector import TokenVectorEnv

from ..adapters.environments.stacks import problem_of
from ..adapters.inspecting.layers import is_bare
from ..adapters.isolation.sandbox import exclusive

BATCHED = ("q_learning", "ppo")


def layout_of(env: Env) -> Ranges:
    """The layout of an environment that a learner can use."""
    layout = getattr(getattr(env, "unwrapped", None), "layout", None)
    if not isinstance(env, gym.Env) or not isinstance(layout, Ranges):
        raise ValueError(f"expected an environment such as gym.make('TokenAoII-v0'), got {env!r}")
    if env.observation_space not in (layout.space(), env.unwrapped.observation_space):
        raise ValueError(
            f"a learner needs the plain observations ({layout}), got {env.observation_space}"
        )
    return layout


def sensor_layout_of(env: Env) -> Layout:
    """The same, for an environment that is known to be one sensor's."""
    return cast(Layout, layout_of(env))


class Unscaled(gym.ObservationWrapper[Ints, Any, Observation]):
    """Scaled observations as the whole numbers that they stand for."""

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        self.layout = layout_of(env)
        self.observation_space = self.layout.space()

    def observation(self, observation: Observation) -> Ints:
        return self.layout.unscale(observation)


def discrete(env: Env) -> Env:
    """`env` with the discrete observations that the learners read."""
    if env.observation_space == layout_of(env).space():
        return env
    return Unscaled(env)


def single(env: Env) -> Env:
    """A copy of `env`, unless it has wrappers. Those may be there to record the training."""
    with exclusive():
        if not is_plain(env):
            return env
        hook = vars(env.unwrapped).get("tap")
        return copy.deepcopy(env, {id(hook): hook})


def holding(learner: str, env: Env) -> AbstractContextManager[None]:
    """Keep other threads off `env`, if this learner is going to step that very object."""
    if learner not in BATCHED and not is_plain(env):
        return exclusive()
    return nullcontext()


def is_plain(env: Env) -> bool:
    """Whether it is just what `gym.make` built."""
    return is_bare(env.env if isinstance(env, Unscaled) else env)


@exclusive()
def batched(env: Env, copies: int, native: Callable[..., NativeBatch] = TokenVectorEnv) -> Envs:
    """Copies of `env` in a `native` batch, unless it has wrappers or a class that would be lost.

    The native batch has no time limit. The objective is a long-run average, and a large bucket
    takes more than one episode to fill.
    """
    if not is_plain(env):
        return SyncVectorEnv([lambda: copy.deepcopy(env)] * copies)
    problem = problem_of(env)
    envs = native(replace(problem, observation="discrete"), num_envs=copies)  # type: ignore[type-var]
    hook = vars(env.unwrapped).get("tap")
    if hook is not None:
        envs.tap = hook
    return envs


def spread_seed(seed: int) -> int:
    """Copies are seeded with seed, seed + 1, and so on, so nearby seeds must be moved apart."""
    return int(np.random.SeedSequence(seed).generate_state(1)[0])
