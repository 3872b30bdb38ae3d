"""Give a system a Gymnasium id."""

import sys
from collections.abc import Callable

import gymnasium as gym

from .system import System

EPISODE_STEPS = 1000
ENTRY_POINT = "token_envs.env:TokenEnv"
FLEET_ENTRY_POINT = "token_envs.fleets.env:FleetEnv"


def register(env_id: str, system: System | Callable[..., System], **defaults: object) -> None:
    """Make a system available to `gym.make`, `gym.make_vec` and everything built on them.

    Args:
        env_id: The Gymnasium id, such as "Bursty-v0".
        system: A `System`, or a function that returns one. The function's keyword arguments
            become the environment's.
        **defaults: Other defaults for this id, such as `b_max=10`.

    Raises:
        ValueError: If `system` is neither. A fault inside a function shows at `gym.make`.

    Examples:
        >>> import gymnasium as gym
        >>> from token_envs import Budget, System, register
        >>> def perfect_channel(alpha=0.25):
        ...     return System(
        ...         fields={"age": range(1, 11)},
        ...         transition=lambda state, update: {1 if update else min(state.age + 1, 10): 1},
        ...         cost=lambda state, update: state.age,
        ...         start=1,
        ...         budgets=[Budget(alpha)],
        ...     )
        >>> register("PerfectChannel-v0", perfect_channel, b_max=3)
        >>> gym.make("PerfectChannel-v0", alpha=0.5).observation_space
        MultiDiscrete([ 4 11])
    """
    if not isinstance(system, System) and not callable(system):
        raise ValueError(f"system must be a System or a function that returns one, got {system!r}")
    gym.register(
        env_id,
        entry_point=ENTRY_POINT,
        vector_entry_point="token_envs.vector:TokenVectorEnv",
        max_episode_steps=EPISODE_STEPS,
        kwargs={"system": _by_name(system), "env_id": env_id, **defaults},
    )


def ids_with_models() -> list[str]:
    """Every registered id whose environment has a model, and so an oracle."""
    entry_points = (ENTRY_POINT, FLEET_ENTRY_POINT)
    return [env_id for env_id, spec in gym.registry.items() if spec.entry_point in entry_points]


def _by_name(system: System | Callable[..., System]) -> object:
    """Refer to an importable function by name, which keeps the spec valid JSON for Minari."""
    module = getattr(system, "__module__", "")
    name = getattr(system, "__name__", "")
    if module != "__main__" and getattr(sys.modules.get(module), name, None) is system:
        return f"{module}:{name}"
    return system
