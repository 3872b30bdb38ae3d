"""What every environment does with an action: read it, mask it, or refuse it."""

from typing import Any

import numpy as np

from .layout import Layout

MASKS = (np.array([1, 0], np.int8), np.array([1, 1], np.int8))
_UPDATES = {0: False, 1: True}


def read_action(action: Any) -> bool:
    """Whether `action` asks for an update."""
    try:
        return _UPDATES[action.item() if isinstance(action, np.ndarray) else action]
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"action must be 0 (idle) or 1 (update), got {action!r}") from None


def check_strict(strict: object) -> bool:
    if not isinstance(strict, bool | np.bool_):
        raise ValueError(f"strict must be True or False, got {strict!r}")
    return bool(strict)


def masked_error(observation: Any, layout: Layout) -> ValueError:
    state = ", ".join(f"{n}={v}" for n, v in zip(layout.fields, observation, strict=True))
    return ValueError(f"action 1 (update) is masked at {state}; only action 0 is allowed")
