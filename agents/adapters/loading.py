"""Find environments and functions that a user names in text."""

import pkgutil
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import gymnasium as gym

from token_envs import checks
from token_envs.arrays import Env
from token_envs.registration import ids_with_models

from ..support.errors import running_users_code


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
