"""Learners. Each module has a `Settings` dataclass and a `learn` generator."""

import dataclasses
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.fleets.layout import FleetLayout

from ..policies.fleets import FleetPolicy, check_cells
from ..policies.policy import Policy, origin_of
from ..support import extras
from ..support.limits import check_size
from ..support.progress import progress_bar, shown
from .batching import discrete, layout_of

# Each learner's default number of steps.
LEARNERS = {"model_based": 10_000, "q_learning": 1_000_000, "ppo": 1_000_000}
PROGRESS_MARKS = 20


def train(
    name: str,
    env: Any,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: bool | None = None,
    **settings: Any,
) -> Policy | FleetPolicy:
    """Train a learner, and return its last policy.

    Args:
        name: "model_based", "q_learning" or "ppo".
        env: An environment. With `b_max=None` the learner keeps the budgets itself, and its policy
            is randomised. On a fleet, each learner has a form that shares what its sensors learn.
        steps: The most environment steps to take: by default 1e4 for "model_based", else 1e6.
        seed: The same seed gives the same policy.
        progress: Show a progress bar. By default, only in a terminal.
        **settings: Fields of the learner's `Settings`.

    Returns:
        The policy after the last step, never one picked by its score.

    Raises:
        ValueError: If a name or a setting is unknown or out of range, or `env` does not suit.
        ModuleNotFoundError: If "ppo" is asked for without the `ppo` extra.
    """
    checks.choice("learner", name, LEARNERS)
    steps = LEARNERS[name] if steps is None else step_count(steps)
    # Stopping for the progress bar does not change what is learned.
    stops = PROGRESS_MARKS if shown(progress) else 1
    marks = sorted({-(-steps * k // stops) for k in range(1, stops + 1)})
    policies = training(name, env, marks, seed, **settings)
    with progress_bar(f"training {name}", steps, progress) as report:
        for mark in marks:
            policy: Policy | FleetPolicy = next(policies)
            report(mark)
    return policy


def training(
    name: str, env: Any, checkpoints: Sequence[int], seed: int, **settings: Any
) -> Iterator[Any]:
    """One policy for each checkpoint, trained on at most that many steps."""
    checks.choice("learner", name, LEARNERS)
    if of_fleet := isinstance(layout := layout_of(env), FleetLayout):
        check_cells(layout)
    else:
        check_size(layout.size)
    model = getattr(env.unwrapped, "model", None)
    if name in extras.MODULES:
        extras.require(name)
    learner = import_module(f"{'.fleets' * of_fleet}.{name}", __name__)
    for setting in settings:
        known = [field.name for field in dataclasses.fields(learner.Settings)]
        checks.choice(f"{name} setting", setting, known)
    seed = checks.integer("seed", seed, 0)
    policies = learner.learn(discrete(env), checkpoints, seed, learner.Settings(**settings))
    origin = {} if model is None else origin_of(model)
    if link := getattr(env.unwrapped, "link", None):  # a replayed log
        sensor = {"name": "level", "edges": None, "labels": None, "slot_seconds": None}
        origin = {"parameters": vars(link), "rates": [link.bucket.rate], "sensor": sensor}
    return (dataclasses.replace(policy, origin=origin) for policy in policies)


def installed_learners() -> list[str]:
    return [name for name in LEARNERS if name not in extras.MODULES or not extras.advice(name)]


def step_count(steps: object) -> int:
    """Accept 1e6 as well as 1_000_000."""
    whole = isinstance(steps, float) and steps.is_integer()
    return checks.integer("steps", int(steps) if whole else steps, 1, 10**12)  # type: ignore[call-overload]


def checkpoints_up_to(steps: int, count: int) -> list[int]:
    """Up to `count` checkpoints, evenly spaced in the logarithm over the last three decades."""
    return sorted({max(1, round(mark)) for mark in np.geomspace(steps, steps / 1000, count)})
