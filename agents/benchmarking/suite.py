"""The benchmark's tasks. A released suite never changes; other tasks get a new name."""

from collections.abc import Collection

from token_envs import checks
from token_envs.arrays import Parameters

Tasks = dict[str, tuple[str, Parameters]]  # by name: an id and its parameters

SUITE = "freshness-v1"

# From easy to hard for a learner with no model.
TASKS: Tasks = {
    "two-rate-frequent": ("TokenTwoRateAoI-v0", {"q": 0.8}),
    "aoii": ("TokenAoII-v0", {}),
    "aoii-sticky": ("TokenAoII-v0", {"p_r": 0.8}),
    "aoii-scarce": ("TokenAoII-v0", {"alpha": 0.02}),
    "two-rate": ("TokenTwoRateAoI-v0", {}),
    "two-rate-scarce": ("TokenTwoRateAoI-v0", {"alpha_min": 0.05, "alpha_max": 0.1}),
    "aoii-large": ("TokenAoII-v0", {"b_max": 20}),
    "two-rate-large": ("TokenTwoRateAoI-v0", {"b_max": 20}),
}

THREE = [
    {"id": "TokenAoI-v0", "p_s": 0.9, "alpha": 0.5, "b_max": 2, "delta_max": 12},
    {"id": "TokenAoI-v0", "p_s": 0.4, "alpha": 0.5, "b_max": 2, "delta_max": 12},
    {"id": "TokenAoII-v0", "p_r": 0.8, "alpha": 0.4, "b_max": 2, "delta_max": 10, "weight": 2},
]
SUITES: dict[str, Tasks] = {
    SUITE: TASKS,
    "freshness-v2": {
        "harq": ("TokenHARQ-v0", {}),
        "power": ("TokenPower-v0", {}),
        "aoii-no-buckets": ("TokenAoII-v0", {"b_max": None}),
        "fleet-3": ("TokenFleet-v0", {"sensors": THREE, "channels": 1}),
        "fleet-10": ("TokenFleet-v0", {"n_sensors": 10, "channels": 1}),
        "fleet-100": ("TokenFleet-v0", {"n_sensors": 100, "channels": 10}),
    },
    "hidden-v1": {
        "gilbert-elliott": ("TokenGilbertElliott-v0", {}),
        "power-hidden": ("TokenPower-v0", {"hidden": ["good"]}),
        "aoii-hidden": ("TokenAoII-v0", {"hidden": ["age"]}),
        "lossy-ack": ("TokenLossyAck-v0", {}),
    },
}
ALL_TASKS = {name: task for tasks in SUITES.values() for name, task in tasks.items()}

# A learned policy is as likely to be just over its budget as just under, and would then have no
# gap. These tasks fine it instead, at a multiple of the optimal multiplier. Above 1, overspending
# never pays.
FINES = {"aoii-no-buckets": 2}


def tasks_of(suite: str) -> Tasks:
    """The tasks of the suite with this name."""
    return SUITES[checks.choice("suite", suite, SUITES)]


def suite_holding(names: Collection[str]) -> str | None:
    """The suite that has all these tasks, if one does."""
    for suite, tasks in SUITES.items():
        if all(name in tasks for name in names):
            return suite
    return None


def checkpoints(steps: int) -> list[int]:
    """100, 200, 500, 1,000 and so on, ending at `steps`."""
    marks = (digit * 10**power for power in range(2, 13) for digit in (1, 2, 5))
    return [*(mark for mark in marks if mark < steps), steps]
