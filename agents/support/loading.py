"""Find environments and functions that a user names in text."""

import os
import pkgutil
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium as gym

from token_envs import checks
from token_envs.registration import ENTRY_POINT, FLEET_ENTRY_POINT


def make(env_id: str, parameters: Mapping[str, Any], also: Sequence[str] = ()) -> gym.Env[Any, Any]:
    """`gym.make` for an id or module:Id, with errors that fit on one line.

    `also` holds other names that the caller accepts, for the error message.
    """
    module, _, name = env_id.rpartition(":")
    with explained(f"cannot load {env_id}"):
        if module:
            import_module(module.removesuffix(".py"))
        kinds = ENTRY_POINT, FLEET_ENTRY_POINT
        ours = [key for key, spec in gym.registry.items() if spec.entry_point in kinds]
        return gym.make(checks.choice("environment", name, [*also, *ours]), **parameters)


def resolve(source: Any) -> Any:
    """What "module:name" stands for. Anything but text stands for itself."""
    return pkgutil.resolve_name(source) if isinstance(source, str) else source


@contextmanager
def explained(context: str) -> Iterator[None]:
    """Run a user's code: its prints go to standard error, and its bugs say where they are."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"{context}: {summary(error)}") from error


def summary(error: BaseException) -> str:
    """An exception on one line, with the place where it was raised unless it is our refusal."""
    first = error if error.__context__ is None or error.__suppress_context__ else error.__context__
    frames = traceback.extract_tb(first.__traceback__)
    hidden = ("<", f"{Path(__file__).parents[1]}{os.sep}") if type(first) is ValueError else "<"
    known = frames and not frames[-1].filename.startswith(hidden)
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if known else ""
    return " ".join(f"{type(first).__name__}: {first}{place}".split())
