"""Copy an environment that has a table, and put it in a chosen state."""

import copy
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Env, Info

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
MOST_DEPTH = 8
_SPARE_GENERATOR = np.random.default_rng(0)  # for draws that decide nothing


def copy_of(env: Env) -> Any:
    """A copy that draws nothing. It shares the table, and whatever cannot be copied."""
    twin = object.__new__(type(env))
    table = env.P  # type: ignore[attr-defined]
    memo = {id(env): twin, id(table): table}
    for name, value in vars(env).items():
        try:
            vars(twin)[name] = copy.deepcopy(value, memo)
        except Exception:  # such as a window, or an open file
            vars(twin)[name] = value
    vars(twin)["render_mode"] = None
    return twin


def are_alike(first: Any, second: Any, depth: int = MOST_DEPTH) -> bool:
    """Whether two values are known to hold the same. Where a generator stands does not count."""
    if first is second or isinstance(first, GENERATORS):
        return type(first) is type(second)
    if type(first) is not type(second) or not depth:
        return False
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, dict):
        has_keys = first.keys() == second.keys()
        return has_keys and all(are_alike(first[key], second[key], depth - 1) for key in first)
    has_equality = any("__eq__" in vars(cls) for cls in type(first).__mro__[:-1])
    if not has_equality and hasattr(first, "__dict__") and not callable(first):
        return are_alike(vars(first), vars(second), depth - 1)
    with suppress(ValueError, TypeError, RuntimeError):  # they hold arrays
        if first == second:
            return True
    is_sequence = isinstance(first, list | tuple)
    return is_sequence and are_alike(dict(enumerate(first)), dict(enumerate(second)), depth)


@dataclass(frozen=True)
class Steering:
    """The ways that have been seen to put an environment in a state.

    Attributes:
        attributes: Those that hold its state.
        reads_table: Whether its step draws from `P` as that stands.
    """

    attributes: tuple[str, ...] = ()
    reads_table: bool = False

    def state_of(self, env: Env, last_shown: int) -> int:
        """Where it is, even if somebody has set its state."""
        if not self.attributes:
            return last_shown
        return int(vars(env).get(self.attributes[0], last_shown))

    def put(self, env: Env, state: int) -> Info:
        """Put it in a state. The info there is known only if it can be made to step there."""
        if self.reads_table:
            try:
                observation, info = forced_step(env, state)
                if observation == state:
                    return info
            except Exception:  # such as an episode that has ended
                pass
        vars(env).update(dict.fromkeys(self.attributes, state))
        return {}


def forced_step(env: Any, state: int) -> tuple[Any, Info]:
    """A step under a table in which every move leads to `state`."""
    certain = _Everywhere(_Everywhere([(1.0, state, 0.0, False)]))
    with unnoticed(env, P=certain):
        observation, *_, info = env.step(0)
    return observation, info


@contextmanager
def unnoticed(env: Env, **others: object) -> Iterator[None]:
    """In this block it renders nothing, its generator stands still, and it has `others`."""
    attributes = vars(env)
    lent = {"render_mode": None, "_np_random": _SPARE_GENERATOR, **others}
    kept = {name: attributes[name] for name in lent if name in attributes}
    attributes.update(lent)
    try:
        yield
    finally:
        for name in lent:
            del attributes[name]
        attributes.update(kept)


@dataclass(frozen=True)
class _Everywhere:
    """The same entry under every key."""

    entry: object

    def __getitem__(self, key: object) -> object:
        return self.entry
