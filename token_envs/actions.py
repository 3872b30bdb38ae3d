"""Name the actions of a system, and read the action that an agent passes to `step`."""

from collections.abc import Sequence

import numpy as np

IDLE = 0
TWO_ACTIONS = ("idle", "update")
MAX_ACTIONS = 64

# A lookup accepts whatever equals a whole number, such as True, 1.0 and np.int8(1).
_ACTION_NUMBERS: dict[object, int] = {number: number for number in range(MAX_ACTIONS)}


def action_names(actions: object) -> tuple[str, ...]:
    """The actions' names, from a list of names or from their number."""
    names = actions
    if isinstance(names, np.ndarray | np.integer):
        names = names.tolist()
    if type(names) is int and names <= MAX_ACTIONS:
        names = TWO_ACTIONS if names == 2 else range(names)

    if (
        isinstance(names, Sequence)
        and not isinstance(names, str)
        and 2 <= len(names) <= MAX_ACTIONS
    ):
        labels = tuple(map(str, names))
        if len(set(labels)) == len(labels):
            return labels
    raise ValueError(
        f"actions must be 2 to {MAX_ACTIONS} different names, or their number, got {actions!r}"
    )


def describe_actions(names: Sequence[str]) -> str:
    """The actions as text, such as '0 (idle) or 1 (update)'."""
    labels = [f"{number} ({name})" for number, name in enumerate(names)]
    return f"{', '.join(labels[:-1])} or {labels[-1]}"


def read_action(action: object, names: Sequence[str] = TWO_ACTIONS) -> int:
    """The number of an action that was given as any scalar, or as an array of one element."""
    try:
        scalar = action.item() if isinstance(action, np.ndarray) else action
        number = _ACTION_NUMBERS[scalar]
        if number < len(names):
            return number
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"action must be {describe_actions(names)}, got {action!r}")


def check_strict(strict: object) -> bool:
    """Return the `strict` argument of an environment as a bool."""
    if not isinstance(strict, bool | np.bool_):
        raise ValueError(f"strict must be True or False, got {strict!r}")
    return bool(strict)
