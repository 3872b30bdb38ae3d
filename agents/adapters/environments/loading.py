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

from ...support.errors import running_users_code
from ..types import EnvLike
from .stacks import model_of


def make(env_id: str, parameters: Mapping[str, Any], also: Sequence[str] = ()) -> Env:
    """`gym.make` for an id or module:Id, with errors that fit on one line.

    `also` holds other names that the caller accepts, for the error message.
    """
    module, _, name = env_id.rpartition(":")
    with running_users_code(f"cannot load {env_id}"):
        if module:
            import_module(module.removesuffix(".py"))
        checks.choice("environment", name, [*also, *ids_with_models()])
        return gym.make(name, **parameters)


def resolve(source: object) -> Any:
    """What "module:name" stands for. Anything but text stands for itself."""
    if isinstance(source, str):
        return pkgutil.resolve_name(source)
    return source


def remade(env: EnvLike | str, changes: Mapping[str, Any]) -> Model:
    """The model of an id, or of an environment from `gym.make`, with some parameters changed."""
    if isinstance(env, str):
        return model_of(make(env, changes))
    spec = getattr(getattr(env, "unwrapped", None), "spec", None)
    if spec is not None and isinstance(env, gym.Env):
        return model_of(gym.make(spec, **changes))
    model = model_of(env)
    if model.env_id is None:
        raise ValueError(f"expected an id, or an environment from gym.make, got {env!r}")
    return model_of(make(model.env_id, model.parameters | dict(changes)))
