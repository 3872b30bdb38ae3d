"""Run a network on many copies of its environment at once, which is far quicker than on one."""

import copy

import gymnasium as gym
from gymnasium.vector import SyncVectorEnv

from token_envs.model import Model
from token_envs.vector import TokenVectorEnv

from ..agents.actors import CallingConvention
from ..environments.stacks import model_of
from ..inspecting import layers
from ..inspecting.agents import is_library
from ..isolation.sandbox import can_run_on_copies, count_apart, exclusive
from ..types import Agent, EnvLike, Layer

MOST_COPIES = 500
MOST_WRAPPED_COPIES = 100  # each is stepped by itself, so more would gain nothing


def on_copies(env: EnvLike, agent: Agent, convention: CallingConvention, runs: int) -> EnvLike:
    """A batch that gives `agent` just what `env` does; or `env`, where that is not certain."""
    takes_batches = convention.batched is None or convention.batched
    if not (takes_batches and _is_librarys_model(agent) and can_run_on_copies(agent, env)):
        return env
    if isinstance(env, Model):
        return TokenVectorEnv(env, num_envs=min(runs, MOST_COPIES))
    if layers.has_workers(env) or getattr(env, "num_envs", 1) >= runs:
        return env
    if layers.is_transparent(env) and not layers.is_tabular(env):
        limit = layers.time_limit_of(env)
        return TokenVectorEnv(
            model_of(env), num_envs=min(runs, MOST_COPIES), max_episode_steps=limit
        )
    if isinstance(env, gym.Env) and all(map(_can_be_copied, layers.all_layers(env))):
        with exclusive():
            batch = SyncVectorEnv([lambda: copy.deepcopy(env)] * min(runs, MOST_WRAPPED_COPIES))
        count_apart(batch)
        return batch
    return env


def _is_librarys_model(agent: Agent) -> bool:
    """Its memory is the `state` that it hands back, with a row for each copy."""
    predict = getattr(agent, "predict", None)
    return predict is not None and is_library(getattr(predict, "__module__", None))


def _can_be_copied(layer: Layer) -> bool:
    """Copies would share whatever a user's own class or function reaches, and any recording."""
    held = [type(layer), *filter(callable, vars(layer).values())]
    is_librarys = all(is_library(getattr(each, "__module__", None)) for each in held)
    return is_librarys and type(layer).__module__.startswith(("gymnasium.wrappers", "token_"))
