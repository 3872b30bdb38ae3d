"""Read, restore and seed the random number generators of Python, NumPy and torch in one way."""

import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..inspecting import foreign

# One of `random.Random`, `np.random.RandomState`, `np.random.BitGenerator` and `torch.Generator`.
AnyGenerator: TypeAlias = Any

# The modules whose threads run none of the user's code: notebooks, progress bars, logs and pools.
HOUSEKEEPERS = (
    "IPython.core.history",
    "ipykernel.",
    "joblib.externals.loky.",
    "multiprocessing.queues",
    "rich.",
    "tensorboard.",
    "token_agents.support.",
    "tqdm._monitor",
    "zmq.",
)


class _Loan(NamedTuple):
    """What this thread may do with the global generators."""

    has_globals: bool = False
    own_torch: AnyGenerator = None


_loan = ContextVar("loan", default=_Loan())  # noqa: B039 (it is immutable)


def global_generators() -> list[AnyGenerator]:
    """Those that the libraries' module-level functions draw from, in this thread."""
    generators = [foreign.numpy_global_generator(), foreign.python_global_generator()]
    if "torch" in sys.modules:
        generators.append(_loan.get().own_torch or sys.modules["torch"].default_generator)
    return generators


def is_shared(generator: AnyGenerator) -> bool:
    """Whether another thread may be drawing from it, so that it must not be seeded or rewound."""
    if _loan.get().has_globals:
        return False
    torchs = getattr(sys.modules.get("torch"), "default_generator", None)
    shared = (foreign.numpy_global_generator(), foreign.python_global_generator(), torchs)
    return any(generator is each for each in shared)


@contextmanager
def borrowing_global_generators() -> Iterator[None]:
    """Let this block seed and restore the global generators, if nobody could notice.

    That is so if the program has no other thread. Otherwise those of Python and NumPy are left to
    run on, and this thread's torch functions draw from a generator of their own.
    """
    with ExitStack() as stack:
        loan = _Loan(has_globals=_is_alone())
        if not loan.has_globals and "torch" in sys.modules:
            from .torch_draws import DrawsFrom

            loan = _Loan(own_torch=sys.modules["torch"].Generator())
            stack.enter_context(DrawsFrom(loan.own_torch))
        stack.callback(_loan.reset, _loan.set(loan))
        yield


def _is_alone() -> bool:
    others = set(threading.enumerate()) - {threading.current_thread()}
    return all(foreign.module_running_in(thread).startswith(HOUSEKEEPERS) for thread in others)


def as_generator(value: object) -> AnyGenerator | None:
    """The object that holds the state of `value`, if that is a generator with a state."""
    if isinstance(value, np.random.Generator):
        return value.bit_generator
    if isinstance(value, random.SystemRandom):
        return None
    if isinstance(value, np.random.BitGenerator | np.random.RandomState | random.Random):
        return value
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Generator):
        return value
    return None


def get_state(generator: AnyGenerator) -> object:
    """A copy of the generator's state, in its own library's form."""
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, random.Random):
        return generator.getstate()
    return generator.get_state()


def set_state(generator: AnyGenerator, state: Any) -> None:
    """Put back a state from `get_state`."""
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def set_seed(generator: AnyGenerator, seed: int) -> None:
    """Seed the generator in place, so that whoever holds it draws from the new stream."""
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif hasattr(generator, "manual_seed"):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)


def has_moved(generator: AnyGenerator, earlier_state: object) -> bool:
    """Whether anything has been drawn since it had that state."""
    return _as_lists(get_state(generator)) != _as_lists(earlier_state)


def _as_lists(state: object) -> object:
    """A state in types that `==` can compare."""
    if isinstance(state, dict):
        state = tuple(state.values())
    if isinstance(state, tuple):
        return [_as_lists(part) for part in state]
    if hasattr(state, "tolist"):
        return state.tolist()
    return state
