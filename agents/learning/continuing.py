"""Show a learner an environment that has a table `P` as it would one of ours."""

import copy
from typing import Any, Self, SupportsFloat

import gymnasium as gym
import numpy as np

from token_envs.arrays import Env, Info, Ints
from token_envs.layout import strides_of
from token_envs.wrappers import TokenBucket

from ..adapters.environments.stacks import model_of
from ..adapters.inspecting import layers
from ..adapters.isolation.sandbox import exclusive


def as_ours(env: Env) -> Env:
    """An environment that has a layout. One with no model, or with another's, is refused."""
    if not isinstance(env, gym.Env):
        return env
    has_bucket = any(isinstance(layer, TokenBucket) for layer in layers.first_copy(env))
    if hasattr(env.unwrapped, "layout") and not (has_bucket or layers.is_tabular(env)):
        return env
    return Continuing(env)


class Continuing(gym.Env[Ints, Any]):
    """Steps the real environment, and restarts it within the step when it terminates.

    Observations are vectors, and the info has the mask. A bare environment is left as it was.
    """

    def __init__(self, env: Env) -> None:
        self.model = model_of(env)
        self.layout = self.model.layout
        has_bucket = getattr(self.model, "rule", None) is not None
        size = getattr(env.observation_space, "nvec" if has_bucket else "n", ())
        if not np.array_equal(np.ravel(size), self.layout.shape):
            raise ValueError(
                f"a learner needs the plain observations ({self.layout}), got "
                f"{env.observation_space}"
            )
        self.observation_space = self.layout.space()
        self.action_space = env.action_space
        with exclusive():
            self._stack = _copy_of(env) if layers.is_bare(env) else env
        self._masks = self.layout.masks.reshape(self.layout.size, -1).astype(np.int8)
        self._strides = strides_of(self.layout)
        self._first_index = int(self.layout.lows @ self._strides)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Ints, Info]:
        observation, _ = self._stack.reset(seed=seed, options=options)
        return self._shown(observation)

    def step(self, action: Any) -> tuple[Ints, SupportsFloat, bool, bool, Info]:
        observation, reward, terminated, truncated, _ = self._stack.step(int(action))
        if terminated:
            observation, _ = self._stack.reset()
        values, info = self._shown(observation)
        return values, reward, False, bool(truncated and not terminated), info

    def _shown(self, observation: Any) -> tuple[Ints, Info]:
        values = np.array(observation, np.int64, ndmin=1)
        index = values.dot(self._strides) - self._first_index
        return values, {"action_mask": self._masks[index].copy()}

    def __deepcopy__(self, memo: object) -> Self:
        twin = copy.copy(self)
        twin._stack = _copy_of(self._stack)
        return twin


def _copy_of(env: Env) -> Env:
    """It shares the table, which would take most of the time."""
    table = env.unwrapped.P  # type: ignore[attr-defined]
    return copy.deepcopy(env, {id(table): table})
