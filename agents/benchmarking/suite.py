"""The benchmark's tasks. A released suite never changes; other tasks get a new name."""

from typing import Any

SUITE = "freshness-v1"

# From easy to hard for a learner with no model.
TASKS: dict[str, tuple[str, dict[str, Any]]] = {
    "two-rate-frequent": ("TokenTwoRateAoI-v0", {"q": 0.8}),
    "aoii": ("TokenAoII-v0", {}),
    "aoii-sticky": ("TokenAoII-v0", {"p_r": 0.8}),
    "aoii-scarce": ("TokenAoII-v0", {"alpha": 0.02}),
    "two-rate": ("TokenTwoRateAoI-v0", {}),
    "two-rate-scarce": ("TokenTwoRateAoI-v0", {"alpha_min": 0.05, "alpha_max": 0.1}),
    "aoii-large": ("TokenAoII-v0", {"b_max": 20}),
    "two-rate-large": ("TokenTwoRateAoI-v0", {"b_max": 20}),
}


def checkpoints(steps: int) -> list[int]:
    """100, 200, 500, 1,000 and so on, ending at `steps`."""
    marks = (digit * 10**power for power in range(2, 13) for digit in (1, 2, 5))
    return [*(mark for mark in marks if mark < steps), steps]
