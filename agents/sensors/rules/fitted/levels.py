"""Cut readings into levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats, Ints
from token_envs.replay import MAX_LEVELS

from ..split import SplitLog

DEFAULT_LEVELS = 6


class Levels(NamedTuple):
    """Each slot's level, of `n_levels`. Text states have no `edges`."""

    series: Ints
    n_levels: int
    edges: Floats | None


def into_levels(log: SplitLog, levels: int | None, edges: Sequence[float] | None) -> Levels:
    """Cut numbers at `edges`, or into `levels` that are equally common in the first part."""
    if log.labels is not None:
        found = _text_states(log.values, log.labels, edges)
    else:
        if edges is not None:
            cuts = given_edges(edges)
        else:
            cuts = quantile_edges(log.first_part, DEFAULT_LEVELS if levels is None else levels)
        found = Levels(np.searchsorted(cuts, log.values, side="right"), cuts.size + 1, cuts)

    if np.ptp(found.series[: log.split]) == 0:
        where = " in the part used for fitting" if np.ptp(found.series) else ""
        raise ValueError(
            f"the log is constant{where}: it stays at one level, so there is nothing to learn"
        )
    return found


def _text_states(codes: Floats, labels: tuple[str, ...], edges: Sequence[float] | None) -> Levels:
    if edges is not None:
        raise ValueError(f"edges need numbers, but the log holds text such as {labels[0]!r}")
    if len(labels) > MAX_LEVELS:
        raise ValueError(
            f"the log has {len(labels):,} different text states, such as {labels[0]!r}; the "
            f"limit is {MAX_LEVELS}. Is it the right --column?"
        )
    return Levels(codes.astype(np.int64), len(labels), None)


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
