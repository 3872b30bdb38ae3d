"""Gymnasium environments for rate-limited status updates. Importing this registers the ids."""

import gymnasium as _gym

from . import registration as _registration
from . import systems as _systems  # noqa: F401
from .registration import register
from .system import Budget, System
from .tabular.models import from_gymnasium

__version__ = "0.3.0"
__all__ = ["Budget", "System", "from_gymnasium", "register"]

_gym.register("LogReplay-v0", entry_point="token_envs.replay:ReplayEnv")
_gym.register(
    "TokenFleet-v0",
    entry_point=_registration.FLEET_ENTRY_POINT,
    vector_entry_point="token_envs.fleets.vector:FleetVectorEnv",
    max_episode_steps=_registration.EPISODE_STEPS,
)
