"""Put a bucket's fields in front of an observation, and keep it flat wherever that can be."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from ..arrays import Array, Space

INNER_KEY = "observation"


class Extender:
    """Extends the observations of one space by some fields.

    Attributes:
        space: That of the extended observations.
    """

    space: Space

    def __init__(self, inner: Space, fields: dict[str, range]) -> None:
        self._names = list(fields)
        self._inner_part = slice(len(fields), None)
        self._is_tuple = isinstance(inner, spaces.Tuple)
        self._merges = isinstance(inner, spaces.Dict) and fields.keys().isdisjoint(inner.keys())
        sizes = [len(values) for values in fields.values()]
        flat = _flat_space(inner, sizes)
        self._blank = None if flat is None else np.zeros(flat.shape or (), flat.dtype)
        if flat is None:
            parts = inner.spaces if self._merges else {INNER_KEY: inner}  # type: ignore[attr-defined]
            added = {name: spaces.Discrete(len(values)) for name, values in fields.items()}
            self.space = spaces.Dict({**added, **parts})
        else:
            self.space = flat

    def single(self, observation: Any, level: int, held: int) -> Any:
        """One observation."""
        if self._blank is None:
            return self._as_dict(observation, [np.int64(level), np.int64(held)])
        extended = self._blank.copy()
        extended[0] = level
        extended[1] = held  # unless it is a field, the next line writes over it
        extended[self._inner_part] = observation
        return extended

    def batch(self, observations: Any, levels: Array, held: Array) -> Any:
        """Those of a vector environment."""
        if self._blank is None:
            return self._as_dict(observations, [levels.copy(), held.copy()])
        columns = observations if self._is_tuple else [observations]
        added = [levels, held][: len(self._names)]
        return np.column_stack([*added, *columns]).astype(self._blank.dtype)

    def _as_dict(self, observation: Any, values: Sequence[object]) -> dict[str, Any]:
        inner = observation if self._merges else {INNER_KEY: observation}
        return {**dict(zip(self._names, values, strict=False)), **inner}


def _flat_space(inner: Space, sizes: list[int]) -> Space | None:
    """None unless the inner observation is a number, or a vector of them."""
    if isinstance(inner, spaces.Box) and len(inner.shape) <= 1:
        highs = np.subtract(sizes, 1)
        fitting = np.float32 if inner.dtype.kind == "f" else np.min_scalar_type(highs.max())
        dtype = np.promote_types(inner.dtype, fitting).type
        low = np.concatenate([0 * highs, inner.low.ravel()], dtype=dtype, casting="unsafe")
        high = np.concatenate([highs, inner.high.ravel()], dtype=dtype, casting="unsafe")
        return spaces.Box(low, high, dtype=dtype)

    parts = inner.spaces if isinstance(inner, spaces.Tuple) else [inner]
    starts: list[int] = [0] * len(sizes)
    counts = list(sizes)
    for part in parts:
        is_vector = part is inner and len(part.shape or ()) == 1
        if isinstance(part, spaces.Discrete):
            starts.append(int(part.start))
            counts.append(int(part.n))
        elif isinstance(part, spaces.MultiDiscrete) and is_vector:
            starts += part.start.tolist()
            counts += part.nvec.tolist()
        elif isinstance(part, spaces.MultiBinary) and is_vector:
            starts += [0] * part.shape[0]
            counts += [2] * part.shape[0]
        else:
            return None
    return spaces.MultiDiscrete(counts, start=starts)
