"""Digests of an agent's code and of the values that it is given, to notice a change on resuming.

Code is read as loaded, so comments and line numbers do not count, and a notebook's functions do.
Only the user's own code is followed: the agent's package, and whatever is not installed.

Stored benchmarks hold these digests. The text that `describe` builds must therefore stay the same.
It leaves most objects closed, so it can show a change, and `evidence.py` goes on to show none.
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
from typing import Any, NamedTuple

import numpy as np

from ..adapters.inspecting import nests
from ..adapters.inspecting.agents import is_library, nested_code, values_used_by
from ..adapters.types import Agent

PYTHON = "Python's version"
ATOMS = (str, bytes, Number, np.generic, PurePath, Enum, range, type(None))
INSTALL_FOLDERS = {"site-packages", "dist-packages"}

Code = FunctionType | type


class _FirstSight(NamedTuple):
    value: object  # kept, so that its id is not used again
    description: object
    code: list[Code]  # met while describing it


# By id. Lists, dicts and objects that code refers to count as they were when first seen in this
# process. Running the agent may change them, and that is no edit.
FirstSights = dict[int, _FirstSight]
_FIRST_SEEN: FirstSights = {}


def fingerprint(agent: Agent, describer: "Describer | None" = None) -> dict[str, str]:
    """A digest for each part of `agent`, by a name that a message can show."""
    partials = []
    while isinstance(agent, partial):
        partials.append(agent)
        agent = agent.func

    describer = describer or Describer(_FIRST_SEEN)
    describer.package = str(getattr(agent, "__module__", "")).partition(".")[0]
    for call in partials:
        for name, value in [*enumerate(call.args, start=1), *call.keywords.items()]:
            describer.note(f"argument {name}", describer.describe(value, open_objects=True))
    describer.note("the agent itself", describer.describe_as_first_seen(agent, open_objects=True))
    return {PYTHON: str(sys.implementation.cache_tag)} | describer.digests()


def changed_parts(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """The parts that differ. Compiled code cannot be compared across versions of Python."""
    changed = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    if PYTHON in changed:
        return [PYTHON]
    return changed


class Describer:
    """Describes values as nested lists and text, and follows the code that it meets on the way.

    Attributes:
        package: The agent's package.
        parts: The descriptions that have been noted, by name.
    """

    max_depth = 12

    def __init__(self, first_seen: FirstSights) -> None:
        self.package = "__main__"
        self._first_seen = first_seen
        self.parts: dict[str, set[str]] = {}
        self._code_met: list[Code] = []

    def note(self, name: str, description: object) -> None:
        self.parts.setdefault(name, set()).add(repr(description))

    def digests(self) -> dict[str, str]:
        """One for each part, once all the code has been followed."""
        self._follow_code()
        return {
            name: digest("\0".join(sorted(texts)).encode()) for name, texts in self.parts.items()
        }

    def _follow_code(self) -> None:
        """Note each of the user's functions and classes that has been met, and what it uses."""
        followed = set[int]()
        for code in self._code_met:  # the list grows as it is read
            if id(code) in followed or not self._is_users(code.__module__):
                continue
            followed.add(id(code))
            if isinstance(code, type):
                self.note(f"the code of {code.__qualname__}", self.describe(code.__bases__))
                used = _written_members(code)
            else:
                self.note(f"the code of {code.__qualname__}", self.describe(code.__code__))
                used = self._settings_of(code)
            for name, value in used.items():
                self.note(name, (code.__qualname__, self.describe_as_first_seen(value)))

    def describe_as_first_seen(self, value: object, open_objects: bool = False) -> object:
        if isinstance(value, ATOMS):
            return repr(value)
        if id(value) not in self._first_seen:
            already_met = len(self._code_met)
            description = self.describe(value, open_objects)
            self._first_seen[id(value)] = _FirstSight(
                value, description, self._code_met[already_met:]
            )
        first_sight = self._first_seen[id(value)]
        self._code_met += first_sight.code
        return first_sight.description

    def describe(
        self, value: object, open_objects: bool = False, path: tuple[int, ...] = ()
    ) -> object:
        """Data by its value, and code by its name. `path` holds the ids of what encloses it."""
        if isinstance(value, ATOMS):
            return repr(value)
        if id(value) in path or len(path) > self.max_depth:
            return "..."
        describe_part = partial(self.describe, open_objects=open_objects, path=(*path, id(value)))

        if isinstance(value, np.ndarray) or nests.is_tensor(value):
            array = nests.as_array(value)
            if array.dtype == object:
                return array.shape, digest(repr(describe_part(array.tolist())).encode())
            return array.shape, digest(array.tobytes())
        if isinstance(value, Mapping):
            return sorted(repr(describe_part(item)) for item in value.items())
        if isinstance(value, set | frozenset):
            return sorted(repr(describe_part(item)) for item in value)
        if isinstance(value, list | tuple):
            return [describe_part(item) for item in value]
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, describe_part(value.co_consts)
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, FunctionType | type):
            self._code_met.append(value)
            return value.__qualname__, describe_part(vars(value).get("__wrapped__"))
        return describe_part(type(value)), describe_part(content_of(value, open_objects))

    def _settings_of(self, function: FunctionType) -> dict[str, object]:
        """What a function reads, also from the user's modules that it names or imports."""
        codes = nested_code(function.__code__)
        instructions = [each for code in codes for each in dis.get_instructions(code)]
        settings = values_used_by(function)
        for instruction in instructions:
            if instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                settings.pop(instruction.argval, None)  # its own state, and no setting

        modules = [value for value in settings.values() if isinstance(value, ModuleType)]
        for name in imported_names(instructions):
            with suppress(Exception):  # the run will report it
                full_name = util.resolve_name(name, function.__globals__.get("__package__"))
                if self._is_users(full_name):
                    modules.append(import_module(full_name))

        names = dict.fromkeys(name for code in codes for name in code.co_names)
        for module in modules:  # the list grows as it is read
            if not self._is_users(module.__name__):
                continue
            for name in filter(vars(module).__contains__, names):
                value = vars(module)[name]
                settings[f"{module.__name__}.{name}"] = value
                if isinstance(value, ModuleType) and value not in modules:
                    modules.append(value)
        return settings

    def _is_users(self, module: str | None) -> bool:
        """Whether a module is the user's own, and may have been edited."""
        package = (module or "__main__").partition(".")[0]
        if package in ("__main__", self.package):
            return package != "token_agents"
        return not is_library(package) and not _is_installed(package)


def _is_installed(package: str) -> bool:
    loaded = sys.modules.get(package)
    spec = getattr(loaded, "__spec__", None) if loaded else util.find_spec(package)
    if spec is None:
        return False
    places = [spec.origin or "", *(spec.submodule_search_locations or ())]
    return any(INSTALL_FOLDERS.intersection(PurePath(place).parts) for place in places)


def content_of(value: Any, open_objects: bool) -> object:
    """What stands for an object, besides its class."""
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return value.fget
    wrapped = inspect.getattr_static(value, "__wrapped__", None)
    if wrapped is not None:  # static methods, caches and compiled functions
        return getattr(value, "__wrapped__", wrapped)
    if dataclasses.is_dataclass(value):
        return {each.name: getattr(value, each.name, None) for each in dataclasses.fields(value)}
    if isinstance(value, Namespace | SimpleNamespace):
        return vars(value)
    if open_objects and hasattr(value, "__dict__"):
        return vars(value)
    if open_objects:  # such as a generator of random numbers, or a class with slots
        with suppress(Exception):
            arguments_and_state = value.__reduce_ex__(2)[1:3]
            return arguments_and_state
    return getattr(value, "__name__", None)


def _written_members(cls: type) -> dict[str, object]:
    """The members of a class that are its author's, and not Python's bookkeeping."""
    return {
        f"{cls.__name__}.{name}": value
        for name, value in vars(cls).items()
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
    }


def imported_names(instructions: list[dis.Instruction]) -> Iterator[str]:
    """The modules that some bytecode imports. Two instructions before each comes its level."""
    instructions = [each for each in instructions if each.opname != "EXTENDED_ARG"]
    for level, instruction in zip(instructions, instructions[2:], strict=False):
        if instruction.opname == "IMPORT_NAME":
            yield "." * level.argval + instruction.argval


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
