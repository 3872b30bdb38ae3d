"""Work on observations and actions that are nests: arrays, or dicts and tuples of nests."""

import sys
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from token_envs.arrays import Array, Floats, Ints

from ...policies.answers import widened
from ..types import Nest


def map_leaves(function: Callable[..., object], first: Nest, *others: Nest) -> Nest:
    """Apply `function` to the matching leaves of one or more nests."""
    if isinstance(first, Mapping):
        mapped = {}
        for key in first:
            mapped[key] = map_leaves(function, first[key], *(other[key] for other in others))
        return mapped
    if isinstance(first, tuple):
        parts = [map_leaves(function, *group) for group in zip(first, *others, strict=True)]
        rebuild = getattr(type(first), "_make", tuple)  # a named tuple stays one
        return rebuild(parts)
    return function(first, *others)


def copied(nest: Nest) -> Nest:
    """A copy of every leaf. Wrappers may write each observation into the same buffer."""
    return map_leaves(_copied_leaf, nest)


def _copied_leaf(leaf: Nest) -> Nest:
    if is_tensor(leaf):
        return leaf.clone()
    if hasattr(leaf, "copy"):
        return leaf.copy()
    return leaf


def row(batch: Nest, index: int | Ints) -> Nest:
    """One or more rows of a batch."""
    return map_leaves(lambda leaf: leaf[index], batch)


def stacked(rows: Sequence[Nest]) -> Nest:
    """The batch of some rows."""
    return map_leaves(_stacked_leaves, *rows)


def _stacked_leaves(*leaves: Nest) -> Nest:
    if is_tensor(leaves[0]):
        return sys.modules["torch"].stack(leaves)
    return np.array(leaves)


def numbers(nest: Nest) -> Floats:
    """All that a nest holds, as one flat array. Text and other objects count by their hash."""
    if isinstance(nest, Mapping):
        nest = tuple(nest[key] for key in sorted(nest, key=str))
    if isinstance(nest, tuple):
        return np.concatenate([np.zeros(0), *map(numbers, nest)])
    values = as_array(nest)
    if values.dtype.kind not in "biuf":
        content = getattr(nest, "__dict__", nest)
        values = np.array([hash(repr(content))]).view(np.uint8)
    return values.astype(np.float64).ravel()


def as_array(leaf: Nest) -> Array:
    """A leaf as a NumPy array, even if it is a tensor on a GPU."""
    if is_tensor(leaf):
        leaf = leaf.detach().cpu()
        is_unknown_to_numpy = is_short_float(leaf) and leaf.dtype != sys.modules["torch"].float16
        leaf = (leaf.float() if is_unknown_to_numpy else leaf).numpy()
    return widened(np.asarray(leaf))


def is_short_float(leaf: Nest) -> bool:
    """Whether it holds floats of under 32 bits, in any library."""
    dtype = getattr(leaf, "dtype", None)
    return "float" in str(dtype) and getattr(dtype, "itemsize", 4) < 4


def as_floats(value: object) -> Floats | None:
    """A copy in double precision, or None if `value` is no array of numbers."""
    try:
        array = as_array(value)
    except (TypeError, ValueError, RuntimeError):
        return None
    return array.astype(np.float64) if array.dtype.kind in "biuf" else None


def is_tensor(value: object) -> bool:
    """Whether it is a torch tensor, without importing torch."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)
