"""The states of a system: every combination of its named fields, the last varying fastest."""

import itertools
import keyword
import math
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np

from . import checks
from .arrays import Ints

MAX_SYSTEM_STATES = 1_000_000

# A named tuple, whose fields each system chooses for itself.
State: TypeAlias = Any

_is_sizing = ContextVar("is_sizing", default=False)


def grid(fields: Mapping[str, range]) -> Ints:
    """Every combination of the fields' values, one to a row."""
    shape = [len(values) for values in fields.values()]
    lows = [values.start for values in fields.values()]
    offsets = np.indices(shape).reshape(len(shape), -1).T
    return np.ascontiguousarray(offsets + lows, np.int64)


def describe_fields(fields: Mapping[str, range]) -> str:
    """The fields as text, such as 'tokens 0..5, age 0..30'."""
    return ", ".join(f"{name} {values[0]}..{values[-1]}" for name, values in fields.items())


def describe_state(names: Iterable[str], values: Iterable[int]) -> str:
    """One state as text, such as 'tokens=0, age=3'."""
    return ", ".join(f"{name}={value}" for name, value in zip(names, values, strict=True))


def named_fields(argument: str, fields: Mapping[str, range], names: object) -> tuple[str, ...]:
    """Check an argument that names some of the fields. They are returned in the fields' order."""
    if not isinstance(names, Iterable):
        raise ValueError(f"{argument} must be None or a list of the fields' names, got {names!r}")
    listed = [names] if isinstance(names, str) else names
    chosen = {checks.choice(f"{argument} field", name, fields) for name in listed}
    return tuple(name for name in fields if name in chosen)


class _Sized(BaseException):
    """Carries a system's size out of its description, past any handler there."""


def size_of(describe: Callable[[], object]) -> int | None:
    """The states of the first system that `describe` would build, without building its tables."""
    token = _is_sizing.set(True)
    try:
        describe()
    except _Sized as sized:
        return int(sized.args[0])
    finally:
        _is_sizing.reset(token)
    return None


class States:
    """The states as named tuples, and the way back from a state to its index.

    A system that is given as arrays never needs them all, so they are made on demand.
    """

    def __init__(self, fields: Mapping[str, range]) -> None:
        _check_fields(fields)
        self.fields = dict(fields)
        self.size = math.prod(map(len, fields.values()))
        if _is_sizing.get():
            raise _Sized(self.size)
        self._state_type = _state_type(tuple(fields))
        self._indices: dict[State, int] = {}
        self._only_range = next(iter(fields.values())) if len(fields) == 1 else range(0)

    @cached_property
    def all(self) -> list[State]:
        """Every state, in order."""
        return list(map(self._state_type._make, itertools.product(*self.fields.values())))

    def __getitem__(self, index: int) -> State:
        ranges = self.fields.values()
        offsets = np.unravel_index(index, [len(values) for values in ranges])
        return self._state_type(*(values[at] for values, at in zip(ranges, offsets, strict=True)))

    def index(self, state: State) -> int:
        """The index of a state given as a sequence, a mapping by name, or a lone field's value."""
        if type(state) is int and state in self._only_range:
            return state - self._only_range.start
        values = self._as_tuple(state)
        try:
            index = self._indices.get(values)
            if index is None:
                index = self._indices[values] = self._index_of(values)
        except (ValueError, TypeError, OverflowError):
            allowed = describe_fields(self.fields)
            raise ValueError(f"unknown state {state!r}; allowed: {allowed}") from None
        return index

    def _index_of(self, values: tuple[Any, ...]) -> int:
        index = 0
        for value, allowed in zip(values, self.fields.values(), strict=True):
            if value != int(value):
                raise ValueError(value)
            index = index * len(allowed) + allowed.index(int(value))
        return index

    def _as_tuple(self, state: State) -> tuple[object, ...]:
        if isinstance(state, tuple):
            return state
        if type(state) is int:
            return (state,)
        if isinstance(state, Mapping) and state.keys() == self.fields.keys():
            state = [state[name] for name in self.fields]
        return tuple(np.ravel(state).tolist())


@cache
def _state_type(names: tuple[str, ...]) -> Any:
    return namedtuple("state", names)


def _check_fields(fields: Mapping[str, range]) -> None:
    if not isinstance(fields, Mapping) or not fields:
        raise ValueError(f"fields must map at least one name to a range, got {fields!r}")
    for name, values in fields.items():
        if not str(name).isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
            raise ValueError(f"field name {name!r} must be an identifier that starts with a letter")
        if not isinstance(values, range) or not values or values.step != 1:
            raise ValueError(
                f"field {name!r} must be a range of consecutive integers, such as range(1, 21), "
                f"got {values!r}"
            )
    size = math.prod(values.stop - values.start for values in fields.values())
    if size > MAX_SYSTEM_STATES:
        raise ValueError(
            f"the system has {size:,} states ({describe_fields(fields)}); "
            f"the limit is {MAX_SYSTEM_STATES:,}"
        )
