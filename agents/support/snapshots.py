"""Note the state of other people's objects, so as to put it back after using them."""

import csv
import io
import random
import sys
from collections import deque
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from token_envs.fleets.model import Fleet
from token_envs.hooks import TransitionHook as Tap
from token_envs.layout import Ranges
from token_envs.model import Model

MAX_ITEMS, MAX_ELEMENTS = 10_000, 1_000_000  # beyond these it is data, such as a replay buffer
ATOMS = frozenset({bool, int, float, str, bytes, type(None)})
FIXED = (Model, Fleet, Ranges, Tap, ModuleType, type, np.generic)
OUTPUTS = (io.IOBase, csv.DictWriter, type(csv.writer(io.StringIO())))


class Sink:
    """Stands in for an open file or a CSV writer, and drops what it is given."""

    def write(self, *_: Any, **__: Any) -> None:
        pass

    writelines = writerow = writerows = writeheader = flush = close = write


def is_output(value: Any) -> bool:
    return isinstance(value, OUTPUTS) and getattr(value, "writable", lambda: True)()


class Snapshot:
    """The state of all that some objects hold, and of the global random generators.

    What a function reaches through its closure or its globals is followed to objects, arrays
    and generators. Bare lists, dicts and counters there are the program's own, and are left alone.
    """

    def __init__(self, *roots: Any) -> None:
        self.contents: list[tuple[Any, Any]] = []
        self.generators: list[Any] = []
        self.spaces: list[gym.Space[Any]] = []
        # The objects are kept, so that no id is used twice.
        seen: dict[tuple[int, bool], Any] = {}
        torch = sys.modules.get("torch")
        shared = [np.random.mtrand._rand, random._inst, torch and torch.default_generator]
        queue = deque((value, True) for value in (*shared, *roots))
        while queue:
            value, owned = queue.popleft()
            if type(value) not in ATOMS and (id(value), owned) not in seen:
                seen[id(value), owned] = value
                with suppress(Exception):  # such as a proxy whose object is gone
                    queue.extend(self._note(value, owned))
        self.generators = list({id(each): each for each in self.generators}.values())
        self.states = [_state(generator) for generator in self.generators]

    def restore(self) -> None:
        for holder, content in self.contents:
            if isinstance(holder, dict):
                for key in holder.keys() - content.keys():
                    del holder[key]
                holder.update(content)
            elif isinstance(holder, list | deque | set):
                holder.clear()
                (holder.update if isinstance(holder, set) else holder.extend)(content)
            elif not (holder == content).all():
                holder[...] = content
        for generator, state in zip(self.generators, self.states, strict=True):
            _set_state(generator, state)

    def drew(self) -> bool:
        """Whether a generator has moved since."""
        pairs = zip(self.generators, self.states, strict=True)
        return any(_comparable(_state(each)) != _comparable(then) for each, then in pairs)

    def reseed(self, seed: int) -> None:
        """Give every generator a stream of its own that follows from `seed`."""
        seeds = iter(np.random.default_rng(seed).integers(2**32, size=len(self)).tolist())
        for space in self.spaces:  # a space makes its generator on first use
            vars(space)["_np_random"] = np.random.default_rng(next(seeds))
        for generator in self.generators:
            if isinstance(generator, np.random.BitGenerator):
                generator.state = type(generator)(next(seeds)).state
            else:
                (getattr(generator, "manual_seed", None) or generator.seed)(next(seeds))

    def silence(self) -> None:
        """Until the next `restore`, nothing is written to the files that the objects hold."""
        for holder, content in self.contents:
            for key in content if isinstance(holder, dict) else ():
                with suppress(ValueError):  # a closed file
                    if is_output(holder.get(key)):
                        holder[key] = Sink()

    def __len__(self) -> int:
        return len(self.spaces) + len(self.generators)

    def _note(self, value: Any, owned: bool) -> list[tuple[Any, bool]]:
        """Keep the state of `value` itself, and return what it leads to."""
        if isinstance(value, FIXED):
            return []
        if (generator := _generator(value)) is not None:
            self.generators.append(generator)
        elif isinstance(value, np.ndarray) or _is_torch(value, "Tensor"):
            if (copy := _copied(value)) is not None:
                self.contents.append((value, copy))
        elif isinstance(value, dict | list | deque | set | tuple):
            if owned and not isinstance(value, tuple):
                self.contents.append((value, dict(value) if isinstance(value, dict) else [*value]))
            items = value.values() if isinstance(value, dict) else value
            return [(item, owned) for item in items] if len(value) <= MAX_ITEMS else []
        elif isinstance(value, MethodType):
            return [(value.__self__, True), (value.__func__, False)]
        elif isinstance(value, partial):
            return [(part, False) for part in (value.func, value.args, value.keywords)]
        elif isinstance(value, FunctionType):
            return [(each, False) for each in references(value).values()]
        elif _is_plain_object(value):
            if isinstance(value, gym.Space):
                self.spaces.append(value)
            classes = [kind for kind in type(value).__mro__ if not is_library(kind)]
            members = [(member, False) for kind in classes for member in vars(kind).values()]
            return [(vars(value), True), *members]
        elif _is_method_of_generator(value):
            return [(value.__self__, False)]
        return []


def references(function: Any) -> dict[str, Any]:
    """By name, what a function reaches through its defaults, its closure and its globals."""
    found = {f"default {i}": value for i, value in enumerate(function.__defaults__ or ())}
    found |= function.__kwdefaults__ or {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    codes = [] if is_library(function) else [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, type(code))]
        found |= {n: function.__globals__[n] for n in code.co_names if n in function.__globals__}
    return found


def is_library(code: Any) -> bool:
    """Whether a function or a class is Python's, this package's, or that of one it builds on."""
    package = (getattr(code, "__module__", None) or "").partition(".")[0]
    known = ("gymnasium", "numpy", "sb3_contrib", "stable_baselines3", "torch")
    return package in (*known, "token_agents", "token_envs") or package in sys.stdlib_module_names


def _is_plain_object(value: Any) -> bool:
    """Loggers, threads, pipes and whatever holds a lock are shared, and not ours to rewind."""
    own = getattr(value, "__dict__", None)
    if not isinstance(own, dict) or isinstance(value, io.IOBase):
        return False
    standard = type(value).__module__.partition(".")[0] in sys.stdlib_module_names
    locked = any(type(each).__module__ in ("_thread", "threading") for each in own.values())
    return isinstance(value, SimpleNamespace) or not (standard or locked)


def _is_method_of_generator(value: Any) -> bool:
    return callable(value) and _generator(getattr(value, "__self__", None)) is not None


def _is_torch(value: Any, kind: str) -> bool:
    return "torch" in sys.modules and isinstance(value, getattr(sys.modules["torch"], kind))


def _copied(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        kept = array.flags.writeable and array.size <= MAX_ELEMENTS and array.dtype.kind in "biuf"
        return array.copy() if kept else None
    kept = not (array.requires_grad or array.is_sparse) and array.numel() <= MAX_ELEMENTS
    return array.clone() if kept else None


def _generator(value: Any) -> Any:
    if isinstance(value, np.random.Generator):
        return value.bit_generator
    if isinstance(value, random.SystemRandom):
        return None
    ours = isinstance(value, np.random.BitGenerator | np.random.RandomState | random.Random)
    return value if ours or _is_torch(value, "Generator") else None


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    else:
        (generator.setstate if isinstance(generator, random.Random) else generator.set_state)(state)


def _comparable(state: Any) -> Any:
    if isinstance(state, dict | tuple):
        return [
            _comparable(part) for part in (state.values() if isinstance(state, dict) else state)
        ]
    return state.tolist() if hasattr(state, "tolist") else state
