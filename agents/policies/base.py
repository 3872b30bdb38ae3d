"""What all of this package's own policies have, whatever they control."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from token_envs.arrays import Env, Envs
from token_envs.layout import Ranges

from ..support.files import Document
from .observing import Observer


class BasePolicy:
    """A policy that knows its layout, and so can be scored without being asked state by state.

    Attributes:
        layout: The state space that it was made for.
        origin: What else it was made for, as JSON.
    """

    layout: Ranges
    origin: Document

    def check_fits(self, layout: Ranges) -> None:
        """Refuse a state space other than this policy's own."""
        raise NotImplementedError

    def seed(self, seed: int) -> None:
        """Restart the draws of a randomised policy. They start from seed 0."""
        self._generator.bit_generator.state = np.random.PCG64(seed).state

    def for_env(self, env: Env | Envs) -> Self:
        """The same policy, for the observations of `env`, whether they are discrete or scaled.

        Args:
            env: An environment with the policy's state space.

        Returns:
            A copy. It reads floats that are all 0 or 1, which could be either, as `env` means them.

        Raises:
            ValueError: If the state space is another.

        Examples:
            >>> import gymnasium as gym
            >>> from token_agents import solve
            >>> policy = solve(gym.make("token_envs:TokenAoII-v0")).policy
            >>> scaled = gym.make("TokenAoII-v0", observation="scaled")
            >>> policy([1.0, 1.0]), policy.for_env(scaled)([1.0, 1.0])
            (0, 1)
        """
        policy = copy.deepcopy(self, {id(self.layout): self.layout})
        policy._expect_observations_of(env)
        return policy

    def _expect_observations_of(self, env: Env | Envs) -> None:
        """Check that `env` fits, and note whether its observations are scaled."""
        base: Any = env.unwrapped
        self.check_fits(base.layout)
        is_scaled = base.observation_space.dtype.kind == "f"
        vars(self)["_observer"] = Observer(self.layout, is_scaled)

    @cached_property
    def _observer(self) -> Observer:
        parameters = self.origin.get("parameters")
        is_scaled = isinstance(parameters, dict) and parameters.get("observation") == "scaled"
        return Observer(self.layout, is_scaled)

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(0)
