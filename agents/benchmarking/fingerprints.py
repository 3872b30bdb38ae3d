"""Digests of an agent's code and of the values that it is given, to notice a change on resuming.

Code is read as loaded, so comments and line numbers do not count, and a notebook's functions do.
Only the user's own code is followed: the agent's package, and whatever is not installed.
"""

import dataclasses
import dis
import hashlib
import inspect
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from importlib import import_module, util
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from ..support import nests
from ..support.snapshots import is_library, references

PYTHON = "Python's version"
ATOMS = (str, bytes, Number, np.generic, PurePath, Enum, range, type(None))
INSTALLED = {"site-packages", "dist-packages"}
MAX_DEPTH = 12

# Lists, dicts and objects that code refers to count as they were when first seen in this
# process. Running the agent may change them, and that is no edit.
_FIRST_SEEN: dict[int, tuple[Any, Any, list[Any]]] = {}


def fingerprint(agent: Any) -> dict[str, str]:
    """A digest for each part of `agent`, by a name that a message can show."""
    reader = _Reader(agent)
    while isinstance(agent, partial):
        for name, value in [*enumerate(agent.args, 1), *agent.keywords.items()]:
            reader.note(f"argument {name}", reader.described(value, whole=True))
        agent = agent.func
    reader.note("the agent itself", reader.remembered(agent, whole=True))
    reader.read_code()
    digests = {name: _digest(values) for name, values in reader.parts.items()}
    return {PYTHON: str(sys.implementation.cache_tag)} | digests


def changes(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """The parts that differ. Compiled code cannot be compared across versions of Python."""
    differing = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    return [PYTHON] if PYTHON in differing else differing


class _Reader:
    def __init__(self, agent: Any) -> None:
        while isinstance(agent, partial):
            agent = agent.func
        self.package = str(getattr(agent, "__module__", "")).partition(".")[0]
        self.parts: dict[str, set[str]] = {}
        self.code: list[Any] = []

    def note(self, name: str, description: Any) -> None:
        self.parts.setdefault(name, set()).add(repr(description))

    def read_code(self) -> None:
        """Each function and class that has been met, which may lead to more."""
        done = set[int]()
        for code in self.code:
            if id(code) in done or not self._is_own(code.__module__):
                continue
            done.add(id(code))
            if isinstance(code, type):
                members = {k: v for k, v in vars(code).items() if _is_written(k, v)}
                self.note(f"the code of {code.__qualname__}", self.described(code.__bases__))
                found = {f"{code.__name__}.{name}": value for name, value in members.items()}
            else:
                self.note(f"the code of {code.__qualname__}", self.described(code.__code__))
                found = self._used_by(code)
            for name, value in found.items():
                self.note(name, (code.__qualname__, self.remembered(value)))

    def remembered(self, value: Any, whole: bool = False) -> Any:
        if isinstance(value, ATOMS):
            return repr(value)
        if id(value) not in _FIRST_SEEN:
            count = len(self.code)
            _FIRST_SEEN[id(value)] = value, self.described(value, whole), self.code[count:]
        self.code += _FIRST_SEEN[id(value)][2]
        return _FIRST_SEEN[id(value)][1]

    def described(self, value: Any, whole: bool = False, path: tuple[int, ...] = ()) -> Any:
        """Data by its value, and code by its name. Other objects are opened only if `whole`."""
        if isinstance(value, ATOMS):
            return repr(value)
        if id(value) in path or len(path) > MAX_DEPTH:
            return "..."
        inner = partial(self.described, whole=whole, path=(*path, id(value)))
        if isinstance(value, np.ndarray) or nests.is_tensor(value):
            array = nests.as_array(value)
            data = inner(array.tolist()) if array.dtype == object else array.tobytes()
            return array.shape, _digest({data if isinstance(data, bytes) else repr(data)})
        if isinstance(value, Mapping):
            return sorted(repr(inner(item)) for item in value.items())
        if isinstance(value, set | frozenset):
            return sorted(repr(inner(item)) for item in value)
        if isinstance(value, list | tuple):
            return [inner(item) for item in value]
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, inner(value.co_consts)
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, FunctionType | type):
            self.code.append(value)
            return value.__qualname__, inner(vars(value).get("__wrapped__"))
        return inner(type(value)), inner(_content(value, whole))

    def _used_by(self, function: Any) -> dict[str, Any]:
        """What it refers to, also in the user's modules that it names or imports."""
        found, codes = references(function), list(_nested(function.__code__))
        steps = [step for code in codes for step in dis.get_instructions(code)]
        for step in (step for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")):
            found.pop(step.argval, None)  # its own state, and no setting
        modules = [value for value in found.values() if isinstance(value, ModuleType)]
        for name in _imports(steps):
            with suppress(Exception):  # the run will report it
                name = util.resolve_name(name, function.__globals__.get("__package__"))
                modules += [import_module(name)] if self._is_own(name) else []
        names = dict.fromkeys(name for code in codes for name in code.co_names)
        for module in modules:
            own = vars(module) if self._is_own(module.__name__) else {}
            for name in (name for name in names if name in own):
                found[f"{module.__name__}.{name}"] = own[name]
                if isinstance(own[name], ModuleType) and own[name] not in modules:
                    modules.append(own[name])
        return found

    def _is_own(self, module: str | None) -> bool:
        package = (module or "__main__").partition(".")[0]
        if package in ("__main__", self.package):
            return package != "token_agents"
        if is_library(SimpleNamespace(__module__=package)):
            return False
        loaded = sys.modules.get(package)
        spec = getattr(loaded, "__spec__", None) if loaded else util.find_spec(package)
        places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
        return not any(INSTALLED & set(PurePath(place).parts) for place in places)


def _content(value: Any, whole: bool) -> Any:
    """What stands for an object, besides its class."""
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return value.fget
    if (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
        return getattr(value, "__wrapped__", wrapped)  # static methods, caches, compiled functions
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    if isinstance(value, Namespace | SimpleNamespace) or (whole and hasattr(value, "__dict__")):
        return vars(value)
    if whole:
        with suppress(Exception):  # such as a generator of random numbers, or a class with slots
            return value.__reduce_ex__(2)[1:3]
    return getattr(value, "__name__", None)


def _is_written(name: str, value: Any) -> bool:
    """Whether a class's member is its author's, and not Python's bookkeeping."""
    return isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _imports(steps: list[dis.Instruction]) -> Iterator[str]:
    steps = [step for step in steps if step.opname != "EXTENDED_ARG"]
    for level, step in zip(steps, steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield "." * level.argval + step.argval


def _digest(values: set[Any]) -> str:
    parts = (value if isinstance(value, bytes) else value.encode() for value in sorted(values))
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]
