"""Gymnasium environments for rate-limited status updates. Importing this registers the ids."""

import gymnasium as _gym

from . import systems as _systems  # noqa: F401
from .registration import register
from .system import Budget, System

__all__ = ["Budget", "System", "register"]

_gym.register("LogReplay-v0", entry_point="token_envs.replay:ReplayEnv")
