"""Gymnasium environments for rate-limited status updates. Importing this registers the ids."""

import gymnasium as _gym

from . import systems as _systems  # noqa: F401
from .registration import EPISODE_STEPS as _STEPS
from .registration import FLEET_ENTRY_POINT as _FLEET
from .registration import register
from .system import Budget, System

__all__ = ["Budget", "System", "register"]

_gym.register("LogReplay-v0", entry_point="token_envs.replay:ReplayEnv")
_gym.register(
    "TokenFleet-v0",
    entry_point=_FLEET,
    vector_entry_point="token_envs.fleets.vector:FleetVectorEnv",
    max_episode_steps=_STEPS,
)
