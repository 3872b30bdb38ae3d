"""The released import path of Q-learning's settings on a fleet."""

from ...fleets.learning.q_learning import Settings

__all__ = ["Settings"]
