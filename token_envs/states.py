"""The states of a system: every combination of its named fields, the last varying fastest."""

import itertools
import keyword
import math
from collections import namedtuple
from collections.abc import Mapping
from typing import Any

import numpy as np

from .arrays import Ints

MAX_SYSTEM_STATES = 1_000_000


def grid(fields: Mapping[str, range]) -> Ints:
    """Every combination of the fields' values, one to a row."""
    shape = [len(values) for values in fields.values()]
    lows = [values.start for values in fields.values()]
    return np.ascontiguousarray(np.indices(shape).reshape(len(shape), -1).T + lows, np.int64)


def describe(fields: Mapping[str, range]) -> str:
    """The fields as text, such as 'tokens 0..5, age 0..30'."""
    return ", ".join(f"{name} {values[0]}..{values[-1]}" for name, values in fields.items())


class States:
    """The states as named tuples, and the way back from a state to its index."""

    def __init__(self, fields: Mapping[str, range]) -> None:
        _check(fields)
        self.fields = dict(fields)
        state = namedtuple("state", list(fields))  # type: ignore[misc]
        self.all: list[Any] = list(map(state._make, itertools.product(*fields.values())))
        self._indices = {state: index for index, state in enumerate(self.all)}

    def index(self, state: object) -> int:
        """The index of a state given as a sequence, a mapping by name, or a lone field's value."""
        values: Any = state
        if isinstance(state, int):
            values = (state,)
        elif not isinstance(state, tuple):
            if isinstance(state, Mapping) and state.keys() == self.fields.keys():
                values = [state[name] for name in self.fields]
            values = tuple(np.ravel(values).tolist())
        try:
            return self._indices[values]
        except (KeyError, TypeError):
            raise ValueError(f"unknown state {state!r}; allowed: {describe(self.fields)}") from None


def _check(fields: Mapping[str, range]) -> None:
    if not isinstance(fields, Mapping) or not fields:
        raise ValueError(f"fields must map at least one name to a range, got {fields!r}")
    for name, values in fields.items():
        if not str(name).isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
            raise ValueError(f"field name {name!r} must be an identifier that starts with a letter")
        if not isinstance(values, range) or not values or values.step != 1 or values.start < 0:
            raise ValueError(
                f"field {name!r} must be a range of consecutive integers from 0 or above, "
                f"such as range(1, 21), got {values!r}"
            )
    size = math.prod(values.stop - values.start for values in fields.values())
    if size > MAX_SYSTEM_STATES:
        raise ValueError(
            f"the system has {size:,} states ({describe(fields)}); "
            f"the limit is {MAX_SYSTEM_STATES:,}"
        )
