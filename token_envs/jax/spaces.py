"""The spaces of gymnax, without depending on it.

Its wrappers, and rejax, ask whether a space is an instance of its own classes. So those are used
where gymnax is installed, and the stand-ins here where it is not.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike


def classes() -> ModuleType:
    """A module that has `Discrete`, `Box` and `Dict`."""
    if find_spec("gymnax") is None:
        return sys.modules[__name__]
    return import_module("gymnax.environments.spaces")


@dataclass(frozen=True)
class Discrete:
    """The integers from 0 to n − 1."""

    n: int
    shape: tuple[int, ...] = ()
    dtype: DTypeLike = jnp.int32

    def sample(self, key: Array) -> Array:
        return jax.random.randint(key, self.shape, 0, self.n, self.dtype)

    def contains(self, x: ArrayLike) -> Array:
        return jnp.isin(x, jnp.arange(self.n))


@dataclass(frozen=True, eq=False)
class Box:
    """The arrays from `low` to `high`, both included."""

    low: ArrayLike
    high: ArrayLike
    shape: tuple[int, ...]
    dtype: DTypeLike

    def sample(self, key: Array) -> Array:
        if jnp.issubdtype(self.dtype, jnp.integer):
            return jax.random.randint(key, self.shape, self.low, self.high + 1, self.dtype)
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        return jnp.all((x >= self.low) & (x <= self.high))


@dataclass(frozen=True, eq=False)
class Dict:
    """A space for each name. A member is a mapping, or has those attributes."""

    spaces: Mapping[str, Discrete | Box]

    def sample(self, key: Array) -> dict[str, Array]:
        keys = jax.random.split(key, len(self.spaces))
        return {
            name: self.spaces[name].sample(k) for name, k in zip(self.spaces, keys, strict=True)
        }

    def contains(self, x: object) -> Array:
        parts = x if isinstance(x, Mapping) else {name: getattr(x, name) for name in self.spaces}
        return jnp.all(
            jnp.array([each.contains(parts[name]) for name, each in self.spaces.items()])
        )
