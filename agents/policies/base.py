"""What all of this package's policies have: a limit to their size, an origin and an observer."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from token_envs.actions import describe_actions
from token_envs.arrays import Array, Bools, Env, Envs
from token_envs.layout import Layout, Ranges
from token_envs.model import NUMBER, Model
from token_envs.tabular.models import path_of, problem_under

from ..support.errors import warn
from ..support.files import Document, plain

MAX_STATES = 12_000_000


def check_size(states: int, limit: int = MAX_STATES, work: str = "exact work") -> None:
    """Refuse a model that is too large, before anything is allocated for it."""
    if states > limit:
        raise ValueError(
            f"the model has {states:,} states; the limit for {work} is {limit:,}. "
            "Lower b_max or the ranges of the fields"
        )


@dataclass(frozen=True)
class Observer:
    """Reads each observation by itself, whether it is discrete or scaled.

    Integers are discrete. Floats are whichever they can be. Floats that are all 0 or 1 may be
    both, and then `scaled` decides. Under `is_number`, an observation is one number, and so a
    vector is a batch.
    """

    layout: Ranges
    scaled: bool
    is_number: bool = False

    def true_values(self, observation: ArrayLike) -> Array:
        """The whole numbers behind each scaled observation. Any other is returned as it is."""
        values = np.asarray(observation)
        if self.is_number or (values.ndim == 0 and self.layout.lows.size == 1):
            return values[..., None] if values.ndim < 2 else values
        if values.dtype.kind != "f" or values.shape[-1:] != self.layout.lows.shape:
            return values
        could_be_scaled = self.could_be_scaled(values)
        could_be_discrete = self._are_states(values) & (values == np.rint(values)).all(axis=-1)
        if self.scaled:
            is_scaled = could_be_scaled
            is_other_form = could_be_discrete & ~could_be_scaled
        else:
            is_scaled = could_be_scaled & ~could_be_discrete
            is_other_form = is_scaled
        if is_other_form.any():
            self._warn_of_other_form()
        whole = np.rint(values * self.layout.highs)
        return np.where(is_scaled[..., None], whole, values)

    def could_be_scaled(self, values: Array) -> Bools:
        """Whether each observation is what `observation="scaled"` shows in some state."""
        if values.dtype.kind != "f":
            return np.zeros(values.shape[:-1], np.bool_)
        whole = np.rint(values * self.layout.highs)
        is_exact = np.isclose(whole / self.layout.highs, values).all(axis=-1)
        return np.asarray(is_exact & self._are_states(whole))

    def _are_states(self, values: Array) -> Bools:
        lowest, highest = self.layout.bounds
        return np.asarray(((lowest <= values) & (values <= highest)).all(axis=-1))

    def _warn_of_other_form(self) -> None:
        own, other = ("scaled", "discrete") if self.scaled else ("discrete", "scaled")
        warn(
            f"this policy is for {own} observations, and was given a {other} one. One that holds "
            f"only zeros and ones would be misread as {own}; use policy.for_env(env)"
        )


def origin_of(model: Model) -> Document:
    """The id, the parameters, the buckets' rates, and any hidden fields or discount."""
    origin = {
        "env_id": model.env_id,
        "parameters": plain(model.parameters),
        "rates": [bucket.rate for bucket in model.buckets],
    }
    if model.observation == NUMBER:
        origin["observation"] = NUMBER
    if model.system.hidden:
        origin["hidden"] = list(model.system.hidden)
    if model.discount < 1:
        origin["discount"] = model.discount
    return origin


def heading(model: Model) -> str:
    """The id and the parameters, as one line."""
    settings = ", ".join(f"{name}={value}" for name, value in plain(model.parameters).items())
    return f"{model.env_id or 'System'} ({settings})"


def check_same_layout(own: Layout, layout: Ranges) -> None:
    """Refuse any layout but the one that a sensor's policy was made for."""
    if not isinstance(layout, Layout):
        raise ValueError(f"the policy is for one sensor, but the environment has {layout}")
    if list(own.fields.items()) != list(layout.fields.items()) or own.units != layout.units:
        raise ValueError(
            f"the policy is for the state space ({own}; an update spends {own.units}), "
            f"but the environment has ({layout}; an update spends {layout.units})"
        )
    if len(own.actions) != len(layout.actions):
        raise ValueError(
            f"the policy's actions are {describe_actions(own.actions)}, but the environment "
            f"takes {describe_actions(layout.actions)}"
        )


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
        is_replay = hasattr(base, "layout") and not hasattr(base, "model")
        self.check_fits(base.layout if is_replay else problem_under(path_of(env)).layout)
        is_scaled = base.observation_space.dtype.kind == "f"
        is_number = base.observation_space.shape == () and self.layout.lows.size == 1
        vars(self)["_observer"] = Observer(self.layout, is_scaled, is_number)

    @cached_property
    def _observer(self) -> Observer:
        parameters = self.origin.get("parameters")
        is_scaled = isinstance(parameters, dict) and parameters.get("observation") == "scaled"
        return Observer(self.layout, is_scaled, self.origin.get("observation") == NUMBER)

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(0)
