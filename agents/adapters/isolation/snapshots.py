"""Note the state of other people's objects, so as to put it back after using them."""

import csv
import io
import operator
import sys
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from token_envs.arrays import Space
from token_envs.hooks import TransitionHook
from token_envs.layout import Ranges
from token_envs.problem import Problem
from token_envs.tabular.table import has_table

from ..inspecting import foreign, nests
from ..inspecting.agents import is_library, values_used_by
from ..types import Nest
from . import generators

# Anything larger is data, such as a replay buffer, and is not looked into or copied.
MAX_ITEMS = 10_000
MAX_ELEMENTS = 1_000_000

ATOMS = frozenset({bool, int, float, str, bytes, type(None)})
NEVER_REWOUND = (Problem, Ranges, TransitionHook, ModuleType, type, np.generic)
OUTPUTS = (io.IOBase, csv.DictWriter, type(csv.writer(io.StringIO())))


class Sink:
    """Stands in for an open file or a CSV writer, and drops what it is given."""

    def write(self, *_: object, **__: object) -> None:
        pass

    writelines = writerow = writerows = writeheader = flush = close = write


def is_output(value: object) -> bool:
    """Whether it is a CSV writer, or a file that is open for writing."""
    if not isinstance(value, OUTPUTS):
        return False
    return not hasattr(value, "writable") or value.writable()


class _Reached(NamedTuple):
    """A value that the search has come to. It is `owned` if an object's attributes lead to it."""

    value: Any
    owned: bool


class Snapshot:
    """The state of all that some objects hold, and of the global random generators.

    What a function reaches through its closure or its globals is followed to objects, arrays
    and generators. Bare lists, dicts and counters there are the program's own, and are left alone.
    """

    def __init__(self, *roots: object) -> None:
        self._contents: list[tuple[Any, Any]] = []  # each container or array, and a copy of it
        self._generators: dict[int, generators.AnyGenerator] = {}  # by id
        self._spaces: list[Space] = []

        # A breadth-first search. `seen` keeps the objects alive, so that no id is used twice.
        seen: dict[tuple[int, bool], object] = {}
        queue = deque(_Reached(root, True) for root in (*generators.global_generators(), *roots))
        while queue:
            value, owned = queue.popleft()
            if type(value) in ATOMS or (id(value), owned) in seen:
                continue
            seen[id(value), owned] = value
            if has_table(value):  # which is data, however short its lists are
                seen[id(value.P), True] = value.P
            with suppress(Exception):  # such as a proxy whose object is gone
                queue.extend(self._record(value, owned))
        self._reached = {key for key, _ in seen}
        self._generator_states = [
            (generator, generators.get_state(generator)) for generator in self._generators.values()
        ]

    def restore(self) -> None:
        """Put everything back, in place."""
        for holder, content in self._contents:
            _refill(holder, content)
        for generator, state in self._generator_states:
            if not generators.is_shared(generator):
                generators.set_state(generator, state)

    def reaches(self, value: object) -> bool:
        """Whether the objects lead to this one."""
        return id(value) in self._reached

    def has_drawn(self) -> bool:
        """Whether any generator has moved since."""
        return any(generators.has_moved(*pair) for pair in self._generator_states)

    def reseed(self, seed: int) -> None:
        """Give each generator that is not shared a stream of its own, which follows from `seed`."""
        count = len(self._spaces) + len(self._generators)
        seeds = iter(np.random.default_rng(seed).integers(2**32, size=count).tolist())
        for space in self._spaces:  # a space makes its generator on first use, so may have none yet
            foreign.set_generator_of_space(space, np.random.default_rng(next(seeds)))
        for generator in self._generators.values():
            own_seed = next(seeds)
            if not generators.is_shared(generator):
                generators.set_seed(generator, own_seed)

    def silence(self) -> None:
        """Until the next `restore`, nothing is written to the files that the objects hold."""
        for holder, content in self._contents:
            if not isinstance(holder, dict):
                continue
            for key in content:
                with suppress(ValueError):  # a closed file
                    if is_output(holder.get(key)):
                        holder[key] = Sink()

    def _record(self, value: Any, owned: bool) -> list[_Reached]:
        """Keep the state of `value` itself, and return what it leads to."""
        if isinstance(value, NEVER_REWOUND):
            return []
        generator = generators.as_generator(value)
        if generator is not None:
            self._generators[id(generator)] = generator
            return []
        if isinstance(value, np.ndarray) or nests.is_tensor(value):
            self._record_array(value)
            return []
        if isinstance(value, dict | list | deque | set | tuple):
            return self._record_container(value, owned)
        if isinstance(value, MethodType):
            return [_Reached(value.__self__, True), _Reached(value.__func__, False)]
        if isinstance(value, partial):
            return [_Reached(part, False) for part in (value.func, value.args, value.keywords)]
        if isinstance(value, FunctionType):
            return [_Reached(used, False) for used in values_used_by(value).values()]
        if _is_plain_object(value):
            return self._record_object(value)
        if _is_method_of_generator(value):
            return [_Reached(value.__self__, False)]
        return []

    def _record_array(self, array: Nest) -> None:
        if isinstance(array, np.ndarray):
            is_numeric = array.dtype.kind in "biuf"
            if is_numeric and array.flags.writeable and array.size <= MAX_ELEMENTS:
                self._contents.append((array, array.copy()))
        elif not (array.requires_grad or array.is_sparse) and array.numel() <= MAX_ELEMENTS:
            self._contents.append((array, array.clone()))

    def _record_container(self, container: Collection[object], owned: bool) -> list[_Reached]:
        if owned and isinstance(container, dict):
            self._contents.append((container, dict(container)))
        elif owned and not isinstance(container, tuple):
            self._contents.append((container, list(container)))
        if len(container) > MAX_ITEMS:
            return []
        items = container.values() if isinstance(container, dict) else container
        return [_Reached(item, owned) for item in items if type(item) not in ATOMS]

    def _record_object(self, value: object) -> list[_Reached]:
        """An object leads to its attributes, and to the members of the user's own classes."""
        if isinstance(value, gym.Space):
            self._spaces.append(value)
        reached = [_Reached(vars(value), True)]
        for cls in type(value).__mro__:
            if not is_library(cls.__module__):
                reached += [_Reached(member, False) for member in vars(cls).values()]
        return reached


def _refill(holder: Any, content: Any) -> None:
    """Make a container or an array hold `content` again."""
    if isinstance(holder, dict):
        for key in holder.keys() - content.keys():
            del holder[key]
        holder.update(content)
    elif isinstance(holder, set | list | deque):
        # Another thread may be reading it, so it is emptied only if it has changed.
        if len(holder) != len(content) or any(map(operator.is_not, holder, content)):
            holder.clear()
            refill = holder.update if isinstance(holder, set) else holder.extend
            refill(content)
    elif not (holder == content).all():
        holder[...] = content


def _is_plain_object(value: object) -> bool:
    """Whether its attributes may be rewound.

    Loggers, threads, pipes and whatever holds a lock are shared with the rest of the program.
    """
    attributes = getattr(value, "__dict__", None)
    if not isinstance(attributes, dict) or isinstance(value, io.IOBase):
        return False
    if isinstance(value, SimpleNamespace):
        return True
    is_pythons = type(value).__module__.partition(".")[0] in sys.stdlib_module_names
    modules = {type(attribute).__module__ for attribute in attributes.values()}
    holds_lock = not modules.isdisjoint({"_thread", "threading"})
    return not (is_pythons or holds_lock)


def _is_method_of_generator(value: object) -> bool:
    owner = getattr(value, "__self__", None)
    return callable(value) and generators.as_generator(owner) is not None
