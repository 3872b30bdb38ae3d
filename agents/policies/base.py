"""What all of this package's own policies have, whatever they control."""

from functools import cached_property
from typing import Any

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

    def _expect_observations_of(self, env: Env | Envs) -> None:
        """Check that `env` fits, and note whether its observations are scaled."""
        base: Any = env.unwrapped
        self.check_fits(base.layout)
        self._observer.scaled = base.observation_space.dtype.kind == "f"

    @cached_property
    def _observer(self) -> Observer:
        return Observer(self.layout, self.origin)

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(0)
