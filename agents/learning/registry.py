"""The built-in learners, and their step allowances."""

import numpy as np

from token_envs import checks

from ..support import extras

# Each learner's default number of steps.
LEARNERS = {
    "model_based": 10_000,
    "q_learning": 1_000_000,
    "ppo": 1_000_000,
    "psrl": 100_000,
    "ucrl2": 100_000,
}
# Those that theory compares with. They take one sensor, and run only where they are asked for.
THEORETICAL = ("psrl", "ucrl2")
FLEET_LEARNERS = tuple(name for name in LEARNERS if name not in THEORETICAL)
MAX_STEPS = 10**12


def installed_learners() -> list[str]:
    """The learners that need no extra, or whose extra is installed."""
    return [name for name in LEARNERS if name not in extras.MODULES or not extras.advice(name)]


def default_learners() -> list[str]:
    """Those that run where none is named."""
    return [name for name in installed_learners() if name not in THEORETICAL]


def step_count(steps: object) -> int:
    """Check a number of steps, which may be written 1e6 as well as 1_000_000."""
    if isinstance(steps, float) and steps.is_integer():
        steps = int(steps)
    return checks.integer("steps", steps, 1, MAX_STEPS)


def checkpoints_up_to(steps: int, count: int) -> list[int]:
    """Up to `count` checkpoints, evenly spaced in the logarithm over the last three decades."""
    marks = np.geomspace(steps, steps / 1000, count)
    return sorted({max(1, round(mark)) for mark in marks})
