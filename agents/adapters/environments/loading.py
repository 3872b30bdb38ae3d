"""Find environments and functions that a user names in text."""

import pkgutil
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import gymnasium as gym

from token_envs import checks
from token_envs.arrays import Env
from token_envs.model import Model
from token_envs.registration import ids_with_models
from token_envs.wrappers import TokenBucket

from ...support.errors import running_users_code
from ..inspecting.layers import time_limit_of
from ..types import EnvLike
from .stacks import model_of, problem_of


def make(env_id: str, parameters: Mapping[str, Any], also: Sequence[str] = ()) -> Env:
    """`gym.make` for an id or module:Id, with errors that fit on one line.

    `also` holds other names that the caller accepts, for the error message.
    """
    module, _, name = env_id.rpartition(":")
    with running_users_code(f"cannot load {env_id}"):
        if module:
            import_module(module.removesuffix(".py"))
        if name not in gym.registry:
            checks.choice("environment", name, [*also, *ids_with_models()])
        return gym.make(name, **parameters)


def resolve(source: object) -> Any:
    """What "module:name" stands for. Anything but text stands for itself."""
    if isinstance(source, str):
        return pkgutil.resolve_name(source)
    return source


def remake(env: Env | str, changes: Mapping[str, Any]) -> Env:
    """An id's environment, or a fresh one like `env`, with some parameters changed.

    Of the wrappers, only the time limit and a `TokenBucket` are kept.
    """
    if isinstance(env, str):
        return make(env, changes)
    spec = getattr(getattr(env, "unwrapped", None), "spec", None)
    if spec is None:
        raise ValueError(f"expected an id, or an environment from gym.make, got {env!r}")
    rule = getattr(problem_of(env), "rule", None)
    of_bucket = {} if rule is None else rule.arguments
    own = {name: value for name, value in changes.items() if name not in of_bucket}
    with running_users_code(f"cannot make {spec.id}"):
        made = gym.make(spec, **{"max_episode_steps": time_limit_of(env), **own})
    if rule is None:
        return made
    return TokenBucket(made, **{name: changes.get(name, old) for name, old in of_bucket.items()})


def remade(env: EnvLike | str, changes: Mapping[str, Any]) -> Model:
    """The model of an id, or of an environment from `gym.make`, with some parameters changed."""
    if isinstance(env, str) or (isinstance(env, gym.Env) and env.unwrapped.spec is not None):
        return model_of(remake(env, changes))
    model = model_of(env)
    if model.env_id is None:
        raise ValueError(f"expected an id, or an environment from gym.make, got {env!r}")
    return model_of(make(model.env_id, model.parameters | dict(changes)))
