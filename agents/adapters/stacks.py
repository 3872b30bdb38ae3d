"""Find the model behind an environment, however it is wrapped or batched."""

import gymnasium as gym

from token_envs.hooks import Hookable
from token_envs.model import Model
from token_envs.problem import Problem, behave_alike

from . import layers
from .locking import exclusive
from .remote import local_copy
from .types import EnvLike, Layer


def problem_of(env: EnvLike) -> Problem:
    """The model that all of an environment's copies share. A model stands for itself."""
    if isinstance(env, Problem):
        return env
    problems = []
    for base in _local_bases(env):
        problem = getattr(base, "model", None)
        if not isinstance(problem, Problem):
            raise ValueError(
                f"expected an environment with a known model, such as gym.make('TokenAoII-v0'), "
                f"got {env!r}"
            )
        problems.append(problem)

    first, *others = problems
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


def _local_bases(env: Layer) -> list[Layer]:
    if not any(map(_may_have_workers, layers.first_copy(env))):
        return layers.bases(env)
    with exclusive():
        return [
            local
            for base in layers.bases(env)
            for local in layers.bases(local_copy(base) if layers.is_remote(base) else base)
        ]


def _may_have_workers(layer: Layer) -> bool:
    """A batch with workers looks like a local one while another thread scores through it."""
    return not isinstance(layer, gym.Env | Hookable)
