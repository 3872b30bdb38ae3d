"""The released import path of PPO's settings on a fleet."""

from ...fleets.learning.ppo import Settings

__all__ = ["Settings"]
