"""Find the model behind an environment, however it is wrapped or batched."""

import inspect
import sys
from typing import TypeGuard, cast

import gymnasium as gym

from token_envs.fleets.model import Fleet
from token_envs.hooks import Hookable
from token_envs.model import Model
from token_envs.problem import Problem, behave_alike
from token_envs.tabular.models import problem_under

from ..inspecting import layers
from ..isolation.remote import local_copy
from ..isolation.sandbox import exclusive
from ..types import EnvLike, Layer

# What a JAX environment does is decided by these. Each of gymnax's wrappers here passes them on.
JAX_METHODS = ("reset", "reset_env", "step", "step_env", "get_obs", "observe", "action_mask")
JAX_TRANSPARENT = ("FlattenObservationWrapper", "LegacyStepAPIWrapper", "LogWrapper")


def problem_of(env: EnvLike) -> Problem:
    """The model that all of an environment's copies share. A model stands for itself."""
    if isinstance(env, Problem):
        return env
    first, *others = map(problem_under, _local_paths(env))
    for other in others:
        if not behave_alike(first, other):
            raise ValueError(
                f"the copies in a batch must share one model, got {first.parameters} and "
                f"{other.parameters}; pass one of them"
            )
    return first


def model_of(env: EnvLike) -> Model:
    """The same, for a function that takes one sensor."""
    problem = problem_of(env)
    if not isinstance(problem, Model):
        raise ValueError(
            f"this takes one sensor, got a fleet of {problem.layout}; a fleet goes to solve, "
            "solve_relaxed, evaluate, simulate, baseline, train, compare or benchmark"
        )
    return problem


def without_jax(env: Layer) -> EnvLike:
    """A JAX environment's model, which stands for it. Any other environment is left as it is.

    A JAX wrapper cannot be put in chosen states, so it must be known to change nothing.
    """
    module = sys.modules.get("token_envs.jax")
    if module is None or layers.is_env(env) or not hasattr(env, "default_params"):
        return cast(EnvLike, env)
    cls = type(env)
    expected = {name: vars(module.JaxEnv).get(name) for name in JAX_METHODS}
    found = {name: inspect.getattr_static(env, name, None) for name in JAX_METHODS}
    if found == expected:
        return model_of(env)
    is_listed = cls.__module__.startswith("gymnax.") and cls.__name__ in JAX_TRANSPARENT
    inner = [
        value for value in getattr(env, "__dict__", {}).values() if hasattr(value, "default_params")
    ]
    if len(inner) == 1 and (is_listed or not any(found.values())):
        return without_jax(inner[0])
    model_of(env)  # another library's environment is refused as that
    raise ValueError(
        f"{cls.__name__} may change the actions or the observations, and cannot be seen through; "
        "pass what token_envs.jax.make returned, and apply any such change to the agent"
    )


def _local_paths(env: Layer) -> list[list[Layer]]:
    if not any(map(_may_have_workers, layers.first_copy(env))):
        return layers.paths(env)
    with exclusive():
        return [
            outer + path
            for *outer, base in layers.paths(env)
            for path in layers.paths(local_copy(base) if layers.is_remote(base) else base)
        ]


def _may_have_workers(layer: Layer) -> bool:
    """A batch with workers looks like a local one while another thread scores through it."""
    return not isinstance(layer, gym.Env | Hookable)


def is_fleet(problem: Problem) -> TypeGuard[Fleet]:
    """Whether a model is a fleet's, and not one sensor's."""
    return isinstance(problem, Fleet)
