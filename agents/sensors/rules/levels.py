"""Cut readings into levels."""

from collections.abc import Sequence

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.replay import MAX_LEVELS


def quantile_edges(values: Floats, levels: int) -> Floats:
    """Edges for up to `levels` equally common levels. A reading on an edge is above it."""
    distinct = np.unique(values)
    between = distinct[:-1] / 2 + distinct[1:] / 2
    if distinct.size <= checks.integer("levels", levels, 2, MAX_LEVELS):
        return between
    edges = np.quantile(values, np.arange(1, levels) / levels)
    # A sensor that mostly rests at its lowest value would otherwise get an empty first level.
    return np.unique(np.where(edges > distinct[0], edges, between[0]))


def given_edges(edges: Sequence[float]) -> Floats:
    try:
        array = np.array(edges, np.float64, ndmin=1)
    except (TypeError, ValueError):
        array = np.array([np.nan])
    rising = array.ndim == 1 and np.isfinite(array).all() and (np.diff(array) > 0).all()
    if not rising or not 0 < array.size < MAX_LEVELS:
        raise ValueError(
            f"edges must be 1 to {MAX_LEVELS - 1} rising, finite numbers, got {edges!r}"
        )
    return array
