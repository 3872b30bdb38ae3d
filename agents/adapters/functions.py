"""Look inside Python functions: whose they are, and what they refer to."""

import sys
from contextlib import suppress
from types import CodeType, FunctionType

LIBRARIES = frozenset(
    {
        "gymnasium",
        "numpy",
        "sb3_contrib",
        "stable_baselines3",
        "torch",
        "token_agents",
        "token_envs",
    }
)


def is_library(module: str | None) -> bool:
    """Whether a module is Python's, this project's, or that of a library which it builds on."""
    package = (module or "").partition(".")[0]
    return package in LIBRARIES or package in sys.stdlib_module_names


def nested_code(code: CodeType) -> list[CodeType]:
    """A code object and all those inside it, the outer ones first."""
    found = [code]
    for outer in found:  # the list grows as it is read
        found += [constant for constant in outer.co_consts if isinstance(constant, CodeType)]
    return found


def values_used_by(function: FunctionType) -> dict[str, object]:
    """By name, what a function reaches through its defaults, its closure and its globals.

    The globals of a library's function are left out.
    """
    used = {f"default {i}": value for i, value in enumerate(function.__defaults__ or ())}
    used |= function.__kwdefaults__ or {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            used[name] = cell.cell_contents
    if not is_library(function.__module__):
        for code in nested_code(function.__code__):
            for name in code.co_names:
                if name in function.__globals__:
                    used[name] = function.__globals__[name]
    return used
