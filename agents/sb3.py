"""Stable-Baselines3 on the batched environment. Needs the `ppo` extra."""

from .support import extras

extras.require("ppo")

from .learning.adapter import VecEnvAdapter  # noqa: E402
from .scoring.callback import ExactGapCallback  # noqa: E402

__all__ = ["ExactGapCallback", "VecEnvAdapter"]
