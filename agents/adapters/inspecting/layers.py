"""Walk the layers of a stack: Gymnasium's wrappers and batches, and Stable-Baselines3's.

A *stack* is an environment with all its wrappers. Its *bases* are its innermost layers: one for a
single environment or a native batch, and one for each copy in any other batch. An environment with
a table `P` is no base while a `TappedTable` lies around it, which then is.
"""

from collections.abc import Iterator
from typing import cast

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from token_envs.arrays import Space
from token_envs.hooks import Hookable, HookableBatch
from token_envs.tabular.models import time_limit_in
from token_envs.tabular.table import has_table
from token_envs.wrappers import TokenBucket

from ..types import Layer
from . import foreign
from .agents import is_library

DEFAULT_WRAPPERS = (OrderEnforcing, PassiveEnvChecker, TimeLimit)
METHODS = frozenset({"step", "reset", "action_masks"})  # which a user might replace on an object
# The classes of Gymnasium, Stable-Baselines3 and this package that change no observation or action.
TRANSPARENT = frozenset(
    {
        "DummyVecEnv",
        "Monitor",
        "RecordEpisodeStatistics",
        "SyncVectorEnv",
        "VecEnvAdapter",
        "VecMonitor",
    }
)


def is_env(value: object) -> bool:
    """Whether it is an environment or a batch, of either library."""
    return isinstance(value, gym.Env | VectorEnv) or is_vec_env(value)


def is_vec_env(layer: Layer) -> bool:
    """Whether it is a Stable-Baselines3 `VecEnv`, without importing that library."""
    return hasattr(type(layer), "step_wait") and hasattr(type(layer), "env_method")


def is_remote(layer: Layer) -> bool:
    """Whether its copies live in other processes."""
    if isinstance(layer, AsyncVectorEnv):
        return True
    return is_vec_env(layer) and foreign.has_worker_pipes(layer)


def has_workers(env: Layer) -> bool:
    """Whether any part of a stack lives in another process."""
    return any(map(is_remote, bases(env)))


def is_standard(layer: Layer) -> bool:
    """Whether its model says all that it shows and does; or it is a wrapper from `gym.make`."""
    base = layer.unwrapped if isinstance(layer, gym.Env) else None
    if has_table(base) and (layer is base or isinstance(layer, Hookable)):
        return not hasattr(base, "action_masks")
    is_ours = isinstance(layer, Hookable) and type(layer).__module__.startswith("token_envs.")
    return is_ours or type(layer) in (*DEFAULT_WRAPPERS, TokenBucket)


def is_bare(env: Layer) -> bool:
    """Whether `env` is just what `gym.make` or `gym.make_vec` built, with no method replaced."""
    return all(is_standard(layer) and METHODS.isdisjoint(vars(layer)) for layer in all_layers(env))


def is_transparent(env: Layer) -> bool:
    """Whether each layer is known to pass observations and actions on as they are."""
    for layer in all_layers(env):
        cls = type(layer)
        is_listed = cls.__name__ in TRANSPARENT and is_library(cls.__module__)
        if not (is_listed or (is_standard(layer) and METHODS.isdisjoint(vars(layer)))):
            return False
    return True


def inner_layers(layer: Layer) -> list[Layer]:
    """What `layer` directly holds."""
    if isinstance(layer, Hookable):
        return []
    if isinstance(layer, gym.Wrapper | VectorWrapper):
        return [layer.env]
    if not is_env(layer):
        return []
    held = vars(layer).get("venv", vars(layer).get("envs"))
    if isinstance(held, list | tuple):
        return list(held)
    if held is not None:
        return [held]
    if layer.unwrapped is not layer:
        return [layer.unwrapped]
    return []


def all_layers(env: Layer) -> Iterator[Layer]:
    """Every layer of every copy, each before those inside it."""
    yield env
    for layer in inner_layers(env):
        yield from all_layers(layer)


def first_copy(env: Layer) -> list[Layer]:
    """The layers of the first copy, from the outside in."""
    inner = inner_layers(env)
    if not inner:
        return [env]
    return [env, *first_copy(inner[0])]


def paths(env: Layer) -> list[list[Layer]]:
    """The layers of each copy, from the outside in."""
    return [[env, *path] for inner in inner_layers(env) for path in paths(inner)] or [[env]]


def is_tabular(env: Layer) -> bool:
    """Whether the first copy is, at heart, another library's environment with a table `P`."""
    base = first_copy(env)[-1]
    return isinstance(base, gym.Env) and has_table(base.unwrapped)


def bases(env: Layer) -> list[Layer]:
    """The innermost layers."""
    return [layer for layer in all_layers(env) if not inner_layers(layer)]


def time_limit_of(env: Layer) -> int | None:
    """The steps after which a `TimeLimit` ends an episode of the first copy, if there is one."""
    return time_limit_in(first_copy(env))


def added_layer_names(env: Layer) -> list[str]:
    """The classes of the first copy's layers, but for the standard single ones. For messages."""
    layers = first_copy(env)
    added = [each for each in layers if isinstance(each, HookableBatch) or not is_standard(each)]
    return [type(layer).__name__ for layer in added]


def observation_space_of(env: Layer) -> Space:
    """The observation space of one copy."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space
    return cast(Space, env.observation_space)


def action_space_of(env: Layer) -> Space:
    """The action space of one copy."""
    if isinstance(env, VectorEnv):
        return env.single_action_space
    return cast(Space, env.action_space)


def statistics_switch(normaliser: Layer) -> str:
    """The attribute that turns a normaliser's running statistics on and off."""
    return "training" if is_vec_env(normaliser) else "update_running_mean"
