"""Observations and actions: arrays, or dicts and tuples of them."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np


def mapped(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply `function` to the matching leaves of one or more nests."""
    if isinstance(first, Mapping):
        return {key: mapped(function, first[key], *(o[key] for o in others)) for key in first}
    if isinstance(first, tuple):
        parts = [mapped(function, *group) for group in zip(first, *others, strict=True)]
        return getattr(type(first), "_make", tuple)(parts)
    return function(first, *others)


def copied(nest: Any) -> Any:
    """Wrappers may write each observation into the same buffer."""
    return mapped(
        lambda x: x.clone() if is_tensor(x) else x.copy() if hasattr(x, "copy") else x, nest
    )


def row(batch: Any, index: Any) -> Any:
    return mapped(lambda leaf: leaf[index], batch)


def stacked(rows: Sequence[Any]) -> Any:
    def stack(*leaves: Any) -> Any:
        return sys.modules["torch"].stack(leaves) if is_tensor(leaves[0]) else np.array(leaves)

    return mapped(stack, *rows)


def numbers(nest: Any) -> Any:
    """All that a nest holds, as one flat array. Text and other objects count by their hash."""
    if isinstance(nest, Mapping):
        nest = tuple(nest[key] for key in sorted(nest, key=str))
    if isinstance(nest, tuple):
        return np.concatenate([np.zeros(0), *map(numbers, nest)])
    values = as_array(nest)
    if values.dtype.kind not in "biuf":
        values = np.array([hash(repr(getattr(nest, "__dict__", nest)))]).view(np.uint8)
    return values.astype(np.float64).ravel()


def as_array(value: Any) -> Any:
    return value.detach().cpu().numpy() if is_tensor(value) else np.asarray(value)


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)
