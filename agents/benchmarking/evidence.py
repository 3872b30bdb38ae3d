"""Evidence that an agent or a task is what it was.

Every object is opened as `pickle` would open it, whatever its type. Whatever cannot be opened, and
any code that may read from outside the program, is a *doubt*. Only with no doubt do equal digests
show that nothing has changed.
"""

import dis
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from token_envs.arrays import Env

from ..adapters.inspecting import foreign, layers, nests
from ..adapters.inspecting.agents import LIBRARIES, is_library, nested_code
from ..adapters.isolation.generators import as_generator
from ..adapters.types import Agent, Layer
from .fingerprints import (
    ATOMS,
    Describer,
    FirstSights,
    content_of,
    fingerprint,
    imported_names,
)

MAX_OBJECTS = 200_000
# The packages that work on their arguments alone, but for functions named as in `READING`.
SELF_CONTAINED = {
    *LIBRARIES,
    *("flax", "jax", "jaxlib", "numba", "optax", "pandas", "pyarrow", "scipy", "tqdm"),
    *("_abc", "_collections", "_functools", "_operator", "abc", "argparse", "bisect", "builtins"),
    *("collections", "contextlib", "copy", "copyreg", "dataclasses", "datetime", "decimal", "enum"),
    *("fractions", "functools", "heapq", "itertools", "logging", "math", "numbers", "operator"),
    *("random", "statistics", "time", "types", "typing", "warnings"),
}
READING = re.compile(
    r"open|input|eval|exec|globals|__import__|(load|read|parse_|from_?file|genfrom|memmap).*"
)
BY_VALUE = (dict, list, tuple, set, frozenset, MappingProxyType, CodeType, np.ndarray)

_FIRST_SEEN: FirstSights = {}


class Evidence(NamedTuple):
    """What is known of an agent, or of a task's wrappers.

    Attributes:
        first: A digest for each part, as it was first seen in this process. A change is an edit.
        now: The same as it is now. A change may be an edit, or the agent's own doing.
        doubts: What those cannot cover.
    """

    first: dict[str, str]
    now: dict[str, str]
    doubts: list[str]


def agent_evidence(agent: Agent) -> Evidence:
    """Of a user's own agent."""
    opener = _Opener({})
    now = fingerprint(agent, opener)
    return Evidence(fingerprint(agent, _Opener(_FIRST_SEEN)), now, sorted(opener.doubts))


def task_evidence(env: Env) -> Evidence:
    """Of all that lies around a task's model: its wrappers, and its time limit."""
    opener = _Opener({})
    now = _wrapping_of(env, opener)
    return Evidence(_wrapping_of(env, _Opener(_FIRST_SEEN)), now, sorted(opener.doubts))


def _wrapping_of(env: Env, opener: "_Opener") -> dict[str, str]:
    *wrappers, base = layers.first_copy(env)
    added = [layer for layer in wrappers if not layers.is_standard(layer)]
    limits = [_time_limit(layer) for layer in wrappers if type(layer) is gym.wrappers.TimeLimit]
    opener.note("its time limit", min(limits, default=None))
    opener.note("its wrappers", opener.describe([(type(each), _settings(each)) for each in added]))
    opener.note("strict", getattr(base, "strict", False))
    if not layers.is_standard(base):
        opener.note("its class", opener.describe(type(base)))
    for layer in [*wrappers, base]:
        for name in sorted(layers.METHODS & vars(layer).keys()):
            opener.note(f"its {name}", opener.describe(vars(layer)[name]))
    return opener.digests()


def _time_limit(layer: Layer) -> Any:
    return foreign.constructor_arguments(layer)["max_episode_steps"]


def _settings(wrapper: Layer) -> object:
    """A library's wrapper may say how it was made. That is better than a state which moves."""
    if is_library(type(wrapper).__module__):
        if type(wrapper).__name__ in layers.TRANSPARENT:
            return None
        if isinstance(wrapper, gym.utils.RecordConstructorArgs):
            return foreign.constructor_arguments(wrapper)
    return {
        name: value for name, value in vars(wrapper).items() if name not in ("env", "_cached_spec")
    }


class _Opener(Describer):
    """A describer that leaves nothing out without saying so."""

    max_depth = 60

    def __init__(self, first_seen: FirstSights) -> None:
        super().__init__(first_seen)
        self.doubts: set[str] = set()
        self._count = 0

    def describe_as_first_seen(self, value: object, open_objects: bool = False) -> object:
        if isinstance(value, PurePath):
            return self.describe(value)
        return super().describe_as_first_seen(value, open_objects)

    def describe(
        self, value: Any, open_objects: bool = False, path: tuple[int, ...] = ()
    ) -> object:
        self._count += 1
        if len(path) > self.max_depth or self._count > MAX_OBJECTS:
            return self._doubt("a very large object")
        if isinstance(value, PurePath):
            self._doubt(f"the file {value}")
        elif isinstance(value, ModuleType):
            self._check_package(value.__name__)
        elif isinstance(value, FunctionType | BuiltinFunctionType | type):
            self._check_package(value.__module__)
            if not self._is_users(value.__module__ or "builtins"):
                self._check_name(value.__name__)

        is_plain = type(value) in BY_VALUE or nests.is_tensor(value)
        if (
            is_plain
            or isinstance(value, (*ATOMS, ModuleType, FunctionType, type))
            or id(value) in path
        ):
            return super().describe(value, open_objects, path)
        inside = (*path, id(value))
        return self.describe(type(value), path=inside), self.describe(
            self._opened(value), path=inside
        )

    def _opened(self, value: Any) -> object:
        """All that would make the object again."""
        module = type(value).__module__.partition(".")[0]
        is_foreign = module in sys.stdlib_module_names and module not in SELF_CONTAINED
        if is_foreign or as_generator(value) is not None:  # whose state differs between processes
            return self._doubt(f"an object of the class {type(value).__name__}")
        if isinstance(value, cached_property):
            return value.func
        if isinstance(value, property) or "__wrapped__" in dir(value):
            return content_of(value, open_objects=False)
        try:
            recipe = value.__reduce_ex__(4)
            if isinstance(recipe, str):
                return recipe
            return [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]
        except Exception:
            return self._doubt(f"an object of the class {type(value).__name__}")

    def _settings_of(self, function: FunctionType) -> dict[str, object]:
        for code in nested_code(function.__code__):
            instructions = list(dis.get_instructions(code))
            for module in imported_names(instructions):
                self._check_package(module)
            for each in instructions:
                is_method = each.opname in ("LOAD_ATTR", "LOAD_METHOD")
                is_harmless = is_method and each.argval in ("eval", "load_state_dict")
                if each.opcode in dis.hasname and not is_harmless:
                    self._check_name(each.argval)
        return super()._settings_of(function)

    def _check_package(self, module: str | None) -> None:
        package = (module or "").partition(".")[0]
        if package and package not in SELF_CONTAINED and not self._is_users(package):
            self._doubt(f"the module {package}")

    def _check_name(self, name: str) -> None:
        if READING.fullmatch(name):
            self._doubt(f"whatever {name} reads")

    def _doubt(self, text: str) -> str:
        self.doubts.add(text)
        return "?"
