"""The decorator for kernels: functions that Numba compiles.

Numba takes a noticeable time to import, so a module that holds a kernel is imported only by
the call that needs it.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

# A kernel is inlined into those that call it, so splitting one into small steps costs no time.
OPTIONS = {"nogil": True, "error_model": "numpy", "forceinline": True}

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and cache the code on disk where that is possible.

    Call a kernel with one set of argument types only: Numba's cache index is not safe when
    two processes add different signatures at the same moment.

    A kernel may use the kernels and constants of `token_envs`, those of its own folder, and those
    that its module imports by name. An edit to any of those folders makes it compile again.
    """
    versioned = _named_after_its_sources(cast(FunctionType, function))
    compiled = numba.njit(versioned, **OPTIONS)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache is writable
        compiled._cache = _OptionalCache(versioned)  # which is what `cache=True` does
    return cast(Function, compiled)


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, but a full disk or a damaged file only means compiling again."""

    def load_overload(self, *arguments: object) -> object:
        with suppress(Exception):  # a damaged file may raise anything
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: object) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _named_after_its_sources(function: FunctionType) -> FunctionType:
    """A copy of `function` whose qualified name ends in a digest of all that it may call.

    Numba compiles a kernel's callees into it, but checks only the kernel's own file for changes.
    It names a cache entry after the qualified name, so a new digest gives a new entry.
    """
    copy = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        function.__defaults__,
        function.__closure__,
    )
    imported = [each.py_func for each in function.__globals__.values() if is_jitted(each)]
    folders = frozenset(Path(each.__code__.co_filename).parent for each in (function, *imported))
    copy.__qualname__ = f"{function.__qualname__}_{_source_digest(folders)}"
    return copy


@cache
def _source_digest(folders: frozenset[Path]) -> str:
    """A digest of the Python files in `token_envs` and in `folders`."""
    files = sorted(Path(__file__).parent.rglob("[!.]*.py"))
    files += sorted(file for folder in folders for file in folder.glob("[!.]*.py"))
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.read_bytes())
    return digest.hexdigest()[:8]
