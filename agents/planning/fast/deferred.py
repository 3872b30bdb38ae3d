"""Run a module's kernels in NumPy until the work has repaid compiling them.

The kernels are written over a few operations on whole vectors. Each of those has a loop for the
compiler and a twin in NumPy that does the same arithmetic in the same order, so no result depends
on when the switch comes.
"""

import os
import threading
import time
from collections.abc import Callable
from functools import cached_property, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# About half of what it takes to load the kernels from Numba's cache, and to compile them.
LOAD_SECONDS, COMPILE_SECONDS = 0.3, 2.5


class Deferred:
    """Decorates the kernels of the module whose globals are `scope`."""

    def __init__(self, scope: dict[str, Any]) -> None:
        self.scope, self.spent = scope, 0.0
        self._sources: dict[str, Any] = {}
        self._lock = threading.Lock()

    def inner(self, twin: Callable[..., Any] | None = None) -> Callable[[Function], Function]:
        """For a function that kernels call. Until they are compiled, `twin` stands in for it."""

        def register(function: Function) -> Function:
            self._sources[function.__name__] = function
            return cast(Function, twin or function)

        return register

    def outer(self, function: Function) -> Function:
        """For a kernel. Call it as an attribute of its module, which compiling replaces."""
        self.inner()(function)

        @wraps(function)
        def timed(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = function(*arguments)
            self.spent += time.perf_counter() - began
            if self.spent > self._patience:
                self.compile()
            return result

        return cast(Function, timed)

    @property
    def compiled(self) -> bool:
        return not self._sources

    def compile(self) -> None:
        from token_envs.compiled import kernel

        with self._lock:
            self.scope.update({name: kernel(source) for name, source in self._sources.items()})
            self._sources = {}

    @cached_property
    def _patience(self) -> float:
        file, chosen = Path(self.scope["__file__"]), os.environ.get("NUMBA_CACHE_DIR")
        folders = (
            [Path(chosen)]
            if chosen
            else [file.parent, Path(os.environ.get("HOME", ""), ".cache/numba")]
        )
        cached = any(any(folder.glob(f"*/{file.stem}.*.nbi")) for folder in folders)
        return LOAD_SECONDS if cached else COMPILE_SECONDS
