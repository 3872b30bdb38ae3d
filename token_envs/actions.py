"""What every environment does with an action: read it, or refuse it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

TWO_ACTIONS = ("idle", "update")
MAX_ACTIONS = 64
_NUMBERS = {number: number for number in range(MAX_ACTIONS)}


def action_names(actions: object) -> tuple[str, ...]:
    """Read names, or a count."""
    names: Any = actions.tolist() if isinstance(actions, np.ndarray | np.integer) else actions
    if type(names) is int and names <= MAX_ACTIONS:
        names = TWO_ACTIONS if names == 2 else range(names)
    is_list = isinstance(names, Sequence) and not isinstance(names, str)
    if is_list and 2 <= len(names) <= MAX_ACTIONS and len(set(map(str, names))) == len(names):
        return tuple(map(str, names))
    raise ValueError(
        f"actions must be 2 to {MAX_ACTIONS} different names, of which the first idles, or their "
        f"number, got {actions!r}"
    )


def listed(names: Sequence[str]) -> str:
    """Such as '0 (idle) or 1 (update)'."""
    *first, last = (f"{number} ({name})" for number, name in enumerate(names))
    return f"{', '.join(first)} or {last}"


def read_action(action: Any, names: Sequence[str] = TWO_ACTIONS) -> int:
    try:
        number = _NUMBERS[action.item() if isinstance(action, np.ndarray) else action]
        if number < len(names):
            return number
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"action must be {listed(names)}, got {action!r}")


def check_strict(strict: object) -> bool:
    if not isinstance(strict, bool | np.bool_):
        raise ValueError(f"strict must be True or False, got {strict!r}")
    return bool(strict)
