"""Read, restore and seed the random number generators of Python, NumPy and torch in one way."""

import random
import sys
from typing import Any, TypeAlias

import numpy as np

from . import foreign

# One of `random.Random`, `np.random.RandomState`, `np.random.BitGenerator` and `torch.Generator`.
AnyGenerator: TypeAlias = Any


def global_generators() -> list[AnyGenerator]:
    """Those that the libraries' module-level functions draw from."""
    generators = [foreign.numpy_global_generator(), foreign.python_global_generator()]
    if "torch" in sys.modules:
        generators.append(sys.modules["torch"].default_generator)
    return generators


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
