"""Find the fleet behind an environment, and name it."""

from typing import TYPE_CHECKING, Protocol

from token_envs.fleets.env import FleetEnv
from token_envs.fleets.model import Fleet

from ..adapters.environments.stacks import problem_of
from ..adapters.inspecting.layers import is_bare
from ..adapters.types import EnvLike
from ..support.files import Document, plain

if TYPE_CHECKING:
    from token_envs.fleets.sampling import Copies


class HasCopies(Protocol):
    """A fleet's base environment, single or batched."""

    @property
    def copies(self) -> "Copies": ...


def fleet_of(env: EnvLike) -> Fleet:
    """The model of a fleet's environment, however it is wrapped or batched."""
    problem = problem_of(env)
    if not isinstance(problem, Fleet):
        raise ValueError(f"this takes a fleet, such as gym.make('TokenFleet-v0'), got {env!r}")
    return problem


def as_env(env: EnvLike) -> EnvLike:
    """An environment that can be stepped, even if `env` is only a fleet's model."""
    return FleetEnv(env) if isinstance(env, Fleet) else env


def is_unwrapped(env: EnvLike) -> bool:
    """Whether it is a fleet's model, or an environment with no wrappers of its user's."""
    return isinstance(env, Fleet) or is_bare(env)


def fleet_origin(fleet: Fleet) -> Document:
    """What a policy records of the fleet that it was made for."""
    return {"env_id": fleet.env_id, "parameters": plain(fleet.parameters)}


def fleet_heading(fleet: Fleet) -> str:
    """The id and the size, as one line."""
    return f"{fleet.env_id} ({fleet.layout})"
