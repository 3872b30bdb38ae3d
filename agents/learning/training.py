"""Start a learner by its name, and follow it from one checkpoint to the next."""

import dataclasses
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Generic, TypeVar

from token_envs import checks
from token_envs.arrays import Env
from token_envs.replay import ReplayEnv

from ..policies.base import check_size, origin_of
from ..policies.policy import Policy
from ..policies.windowed import WindowController
from ..support import extras
from ..support.files import Document
from ..support.progress import progress_bar
from .environments import discrete, sensor_layout_of

Learned = TypeVar("Learned")


def sensor_training(
    name: str, env: Env, checkpoints: Sequence[int], seed: int, settings: Mapping[str, float]
) -> Iterator[Policy | WindowController]:
    """A learner's policy for one sensor at each checkpoint, with its `origin`."""
    check_size(sensor_layout_of(env).size)
    policies = start_learner(f"{__package__}", name, env, checkpoints, seed, settings)
    origin = _origin_of_env(env)
    return (_with_origin(policy, origin) for policy in policies)


def _with_origin(policy: Policy | WindowController, origin: Document) -> Policy | WindowController:
    if isinstance(policy, Policy):
        return dataclasses.replace(policy, origin=origin)
    policy.origin = origin
    return policy


def start_learner(
    package: str,
    name: str,
    env: Env,
    checkpoints: Sequence[int],
    seed: int,
    settings: Mapping[str, float],
) -> Iterator[Any]:
    """Check the settings and the seed, and call `learn` of the module `name` in `package`."""
    if name in extras.MODULES:
        extras.require(name)
    learner = import_module(f"{package}.{name}")
    known_settings = [setting.name for setting in dataclasses.fields(learner.Settings)]
    for setting in settings:
        checks.choice(f"{name} setting", setting, known_settings)
    seed = checks.integer("seed", seed, 0)
    policies: Iterator[Any] = learner.learn(
        discrete(env), checkpoints, seed, learner.Settings(**settings)
    )
    return policies


def _origin_of_env(env: Env) -> Document:
    base = env.unwrapped
    if isinstance(base, ReplayEnv):
        sensor = {"name": "level", "edges": None, "labels": None, "slot_seconds": None}
        return {"parameters": vars(base.link), "rates": [base.link.bucket.rate], "sensor": sensor}
    model = getattr(base, "model", None)
    return {} if model is None else origin_of(model)


@dataclass(frozen=True)
class Checkpoint(Generic[Learned]):
    """A learner's policy after some steps, and the seconds that training has taken so far."""

    steps: int
    policy: Learned
    seconds: float


def timed_checkpoints(
    policies: Iterator[Learned], checkpoints: Sequence[int], label: str, progress: bool | None
) -> Iterator[Checkpoint[Learned]]:
    """Train under a progress bar. What the caller does at each checkpoint is not timed."""
    seconds = 0.0
    with progress_bar(label, checkpoints[-1], progress) as report:
        for steps in checkpoints:
            began = time.perf_counter()
            policy = next(policies)
            seconds += time.perf_counter() - began
            yield Checkpoint(steps, policy, seconds)
            report(steps)
