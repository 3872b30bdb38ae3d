"""Compiled steps for many copies of a model at once.

Each copy has its own SplitMix64 stream (Steele, Lea and Flood, 2014), so its trajectory depends
on its seed alone, not on the size of the batch or on the thread that runs it.

Two habits make the kernels fast. They multiply by a condition instead of branching on it, since the
processor cannot predict a random branch. And they index with `np.uint64`, which skips the test for
a negative index.
"""

from typing import NamedTuple

import numpy as np

from . import buckets
from .arrays import Bools, Floats, Ints, Streams
from .compiled import kernel
from .model import Model

STRIDE = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment
# The columns of `Tables.buckets`.
SURE_REFILL, EXTRA_REFILL, CAPACITY = range(3)

next_level = kernel(buckets.next_level)


class Tables(NamedTuple):
    """A model as plain arrays. The row after the last state's is the start distribution."""

    row_bounds: Ints
    successors: Ints
    probabilities: Floats
    possible: Bools  # by action and system state
    applies: Bools  # by bucket and system state
    spends: Ints  # by bucket, action and system state, in the bucket's own units
    buckets: Ints  # by bucket: SURE_REFILL, EXTRA_REFILL and CAPACITY
    refill_probabilities: Floats  # by bucket: of the extra refill
    fallbacks: Ints  # by system state. It is empty if all are action 0
    spare_draws: int = 0  # random numbers to pass over in each slot, after those of the buckets

    @classmethod
    def of(cls, model: Model) -> "Tables":
        system = model.system
        rows = system.rows
        starts = np.flatnonzero(system.start)
        constants = [(bucket.base, bucket.increment, bucket.capacity) for bucket in model.buckets]
        return cls(
            row_bounds=np.append(rows.bounds, rows.bounds[-1] + starts.size),
            successors=np.append(rows.successors, starts),
            probabilities=np.append(rows.probabilities, system.start[starts]),
            possible=system.allowed.T.copy(),
            applies=model.state_layout.applies,
            spends=model.state_layout.prices.transpose(0, 2, 1).copy(),
            buckets=np.array(constants, np.int64).reshape(-1, 3),
            refill_probabilities=np.array([bucket.chance for bucket in model.buckets]),
            fallbacks=system.fallbacks if system.fallbacks.any() else np.zeros(0, np.int64),
        )


class Batch(NamedTuple):
    """The state of every copy."""

    states: Ints  # by copy: the index of the system's state
    levels: Ints  # by bucket and copy
    allowed: Bools  # by action and copy
    streams: Streams  # by copy

    @classmethod
    def empty(cls, model: Model, streams: Streams) -> "Batch":
        """One copy for each stream, not yet reset."""
        size = streams.size
        return cls(
            states=np.zeros(size, np.int64),
            levels=np.zeros((len(model.buckets), size), np.int64),
            allowed=np.ones((len(model.system.actions), size), np.bool_),
            streams=streams,
        )

    @classmethod
    def at_start(cls, model: Model, tables: Tables, streams: Streams) -> "Batch":
        """One copy for each stream, with empty buckets and a state drawn from the start."""
        batch = cls.empty(model, streams)
        idle = np.zeros(streams.size, np.int64)
        restart = np.ones(streams.size, np.bool_)
        advance(tables, batch, idle, restart)
        return batch


@kernel
def scramble(bits: np.uint64) -> np.uint64:
    """SplitMix64's output function."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def streams_from(seeds: Streams) -> Streams:
    """One stream for each seed. Scrambling keeps those of nearby seeds apart."""
    return np.array([scramble(seed) for seed in seeds])


@kernel
def uniform(stream: np.uint64) -> float:
    """The number in [0, 1) at this point of a stream. The next point is one `STRIDE` on."""
    top_53_bits = scramble(stream) >> np.uint64(11)
    return float(np.int64(top_53_bits) * 2.0**-53)


@kernel
def uniforms(streams: Streams) -> Floats:
    """Draw one number in [0, 1) from each stream."""
    draws = np.empty(streams.size)
    for i in range(streams.size):
        streams[i] += STRIDE
        draws[i] = uniform(streams[i])
    return draws


@kernel
def sample_entry(probabilities: Floats, first: int, end: int, draw: float) -> np.uint64:
    """Inverse transform sampling: the entry from `first` up to `end` on which a draw falls."""
    chosen = np.uint64(first)
    entry = np.uint64(first)
    while entry < np.uint64(end - 1):
        draw -= probabilities[entry]
        chosen += np.uint64(draw >= 0)
        entry += np.uint64(1)
    return chosen


@kernel
def index_states(tables: Tables, batch: Batch, indices: Ints) -> None:
    """Write each copy's state index, by Horner's rule."""
    indices[:] = 0
    for k in range(len(batch.levels)):
        n_levels = tables.buckets[k, CAPACITY] + 1
        for i in range(indices.size):
            indices[i] = indices[i] * n_levels + batch.levels[k, i]
    n_system_states = tables.possible.shape[1]
    for i in range(indices.size):
        indices[i] = indices[i] * n_system_states + batch.states[i]


@kernel
def advance(tables: Tables, batch: Batch, actions: Ints, restart: Bools) -> None:
    """Move each copy on one slot, or back to the start. `actions` must respect the masks."""
    _move_buckets(tables, batch, actions, restart)
    if tables.spare_draws:
        for i in range(batch.streams.size):
            batch.streams[i] += np.uint64(tables.spare_draws) * STRIDE
    _move_systems(tables, batch, actions, restart)
    _update_masks(tables, batch)


@kernel
def _move_buckets(tables: Tables, batch: Batch, actions: Ints, restart: Bools) -> None:
    states = batch.states
    for k in range(len(tables.buckets)):
        sure = tables.buckets[k, SURE_REFILL]
        extra = tables.buckets[k, EXTRA_REFILL]
        capacity = tables.buckets[k, CAPACITY]
        probability = tables.refill_probabilities[k]
        applies = tables.applies[k]
        spends = tables.spends[k]
        levels = batch.levels[k]
        draws = uniforms(batch.streams)
        for i in range(states.size):
            state = np.uint64(states[i])
            spent = spends[np.uint64(actions[i]), state]
            refill = (sure + extra * (draws[i] < probability)) * applies[state]
            level = next_level(levels[i], spent, refill, capacity)
            levels[i] = 0 if restart[i] else level


@kernel
def _move_systems(tables: Tables, batch: Batch, actions: Ints, restart: Bools) -> None:
    states = batch.states
    bounds = tables.row_bounds
    n_actions = len(tables.possible)
    start_row = bounds.size - 2
    draws = uniforms(batch.streams)
    for i in range(states.size):
        row = np.uint64(start_row if restart[i] else n_actions * states[i] + actions[i])
        end = bounds[row + np.uint64(1)]
        entry = sample_entry(tables.probabilities, bounds[row], end, draws[i])
        states[i] = tables.successors[entry]


@kernel
def first_masked(tables: Tables) -> int:
    """The first action that may be masked."""
    return 0 if tables.fallbacks.size else 1


@kernel
def _update_masks(tables: Tables, batch: Batch) -> None:
    states = batch.states
    for action in range(first_masked(tables), len(tables.possible)):
        allowed = batch.allowed[action]
        possible = tables.possible[action]
        for i in range(states.size):
            allowed[i] = possible[np.uint64(states[i])]
        for k in range(len(tables.buckets)):
            levels = batch.levels[k]
            needed = tables.spends[k, action]
            for i in range(states.size):
                allowed[i] &= levels[i] >= needed[np.uint64(states[i])]
