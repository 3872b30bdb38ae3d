"""Read the `options` of `reset`."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .arrays import Info, Ints
from .layout import Layout, Ranges
from .model import Model


def checked_options(options: Info | None, known: Collection[str]) -> Info:
    """The options as a dict. Wrappers pass on their own, so an unknown one is only warned of."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise ValueError(f"options must be a dict or None, got {options!r}")
    for name in options:
        if name not in known:
            takes = " and ".join(map(repr, known)) or "none"
            warnings.warn(f"reset ignores the option {name!r}; it takes {takes}", stacklevel=3)
    return options


def true_values(layout: Ranges, state: Any, copies: int | None = None) -> Ints:
    """The option "state", with a row for each copy. A batch may give one state to all its copies.

    A state holds the true value of every field, in order or by name.
    """
    n_fields = layout.lows.size
    shapes = [(n_fields,)] if copies is None else [(n_fields,), (copies, n_fields)]
    try:
        values = _as_array(layout, state)
    except (ValueError, TypeError):
        values = np.array(None)
    if n_fields == 1 and values.shape not in shapes:
        values = values[..., None]

    is_valid = values.shape in shapes and values.dtype.kind in "iuf"
    if is_valid:
        is_valid = ((layout.lows <= values) & (values <= layout.bounds[1])).all()
    if not is_valid or (values % 1).any():
        each = "" if copies is None else f", for all the copies or for each of the {copies}"
        raise ValueError(f"state must hold a value of each field ({layout}){each}, got {state!r}")
    return np.broadcast_to(values, (copies or 1, n_fields)).astype(np.int64)


def positions_at(layout: Layout, values: Ints) -> Ints:
    """From rows of true values: the buckets' levels, and then the index of the system's state."""
    system_states = layout.index(values) % len(layout.possible)
    return np.column_stack([values[:, : len(layout.units)], system_states])


def chosen_positions(model: Model, state: Any, copies: int | None = None) -> Ints:
    """The option "state" as positions. It holds the hidden fields, but not the last action."""
    layout = model.state_layout
    if not model.system._records_action:
        return positions_at(layout, true_values(layout, state, copies))
    own_fields = dict(list(layout.fields.items())[:-1])
    values = true_values(replace(layout, fields=own_fields), state, copies)
    return positions_at(layout, np.pad(values, [(0, 0), (0, 1)]))


def _as_array(layout: Ranges, state: Any) -> Any:
    if isinstance(layout, Layout) and isinstance(state, Mapping):
        if state.keys() != layout.fields.keys():
            raise ValueError(state)
        return np.transpose(np.broadcast_arrays(*(state[name] for name in layout.fields)))
    return np.asarray(state)
