"""Find the map of a grid world, and name an environment's actions."""

import numpy as np

from ..arrays import Env
from .table import Table

Map = tuple[tuple[str, ...], ...]

# Each direction's change of row and of column.
DIRECTIONS = {"left": (0, -1), "down": (1, 0), "right": (0, 1), "up": (-1, 0)}


def map_of(env: Env, size: int) -> Map | None:
    """A label for each state, by row, if a `desc` or a `shape` lays the states out in rows."""
    try:
        labels = np.asarray(getattr(env, "desc", ()))
        if labels.ndim == 1 and labels.dtype.kind == "U":
            labels = np.array([list(row) for row in labels])
        if labels.ndim != 2 or labels.size != size:
            rows_and_columns = getattr(env, "nrow", 0), getattr(env, "ncol", 0)
            labels = np.full(size, "").reshape(getattr(env, "shape", rows_and_columns))
    except (TypeError, ValueError):
        return None
    return tuple(map(tuple, labels.astype(str).tolist())) if labels.ndim == 2 else None


def names_of_actions(env: Env, table: Table, cells: Map | None) -> tuple[str, ...]:
    """The environment's own names; or on a map, the way that each action goes; or their numbers."""
    own = getattr(env, "get_action_meanings", lambda: getattr(env, "action_names", ()))()
    numbers = [str(action) for action in range(table.n_actions)]
    for names in (own, _directions(table, cells) if cells else (), numbers):
        if isinstance(names, list | tuple) and len({*map(str, names)}) == len(names) == len(
            numbers
        ):
            break
    return tuple(map(str, names))


def _directions(table: Table, cells: Map) -> list[str]:
    """An action goes the way of its mean move to a neighbouring cell, if that is clear."""
    states, actions = np.divmod(table.pairs, table.n_actions)
    width = len(cells[0])
    moves = np.subtract(np.divmod(table.successors, width), np.divmod(states, width))
    weights = table.probabilities * (abs(moves).sum(axis=0) == 1)
    drifts = np.array([np.bincount(actions, weights * each, table.n_actions) for each in moves])
    along = np.array(list(DIRECTIONS.values())) @ drifts  # by direction and action

    names = []
    for action, by_direction in enumerate(along.T):
        second, best = np.sort(by_direction)[-2:]
        is_clear = best > 2 * second and best > 0.1 * weights[actions == action].sum()
        names.append(list(DIRECTIONS)[by_direction.argmax()] if is_clear else str(action))
    return names
