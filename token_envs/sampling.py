"""Compiled steps for many copies of a model at once.

Each copy has its own SplitMix64 stream (Steele, Lea and Flood, 2014), so its trajectory depends
on its seed alone, not on the size of the batch or on the thread that runs it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import buckets
from .arrays import Bools, Floats, Ints
from .compiled import kernel
from .model import Model

Streams = NDArray[np.uint64]
STRIDE = np.uint64(0x9E3779B97F4A7C15)
next_level = kernel(buckets.next_level)


class Tables(NamedTuple):
    """A model as plain arrays. The row after the last state's is the start distribution."""

    bounds: Ints
    successors: Ints
    probabilities: Floats
    possible: Bools  # by action and state
    applies: Bools
    prices: Ints  # by bucket, action and state
    rules: Ints  # base, gain and capacity of each bucket
    chances: Floats

    @classmethod
    def of(cls, model: Model) -> "Tables":
        system, rows = model.system, model.system.rows
        starts = np.flatnonzero(system.start)
        rules = [(bucket.base, bucket.gain, bucket.capacity) for bucket in model.buckets]
        return cls(
            np.append(rows.bounds, rows.bounds[-1] + starts.size),
            np.append(rows.successors, starts),
            np.append(rows.probabilities, system.start[starts]),
            system.allowed.T.copy(),
            model.layout.applies,
            model.layout.prices.transpose(0, 2, 1).copy(),
            np.array(rules, np.int64).reshape(-1, 3),
            np.array([bucket.chance for bucket in model.buckets]),
        )


class Batch(NamedTuple):
    """The state of every copy. `levels` has one row per bucket, and `allowed` per action."""

    states: Ints
    levels: Ints
    allowed: Bools
    streams: Streams

    @classmethod
    def of(cls, model: Model, streams: Streams) -> "Batch":
        size = streams.size
        levels = np.zeros((len(model.buckets), size), np.int64)
        allowed = np.ones((len(model.system.actions), size), np.bool_)
        return cls(np.zeros(size, np.int64), levels, allowed, streams)


@kernel
def scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def streams_from(seeds: Streams) -> Streams:
    return np.array([scramble(seed) for seed in seeds])


@kernel
def uniform(stream: np.uint64) -> float:
    """The number in [0, 1) at this point of a stream. The next point is one `STRIDE` on."""
    return float(np.int64(scramble(stream) >> np.uint64(11)) * 2.0**-53)


@kernel
def entry_of(probabilities: Floats, first: int, end: int, draw: float) -> np.uint64:
    """The entry of a row on which a draw falls."""
    entry = passed = np.uint64(first)
    while passed < np.uint64(end - 1):
        draw -= probabilities[passed]
        entry, passed = entry + np.uint64(draw >= 0), passed + np.uint64(1)
    return entry


@kernel
def uniforms(streams: Streams) -> Floats:
    """Draw one number in [0, 1) from each stream."""
    draws = np.empty(streams.size)
    for i in range(streams.size):
        streams[i] += STRIDE
        draws[i] = uniform(streams[i])
    return draws


@kernel
def advance(tables: Tables, batch: Batch, actions: Ints, restart: Bools) -> None:
    """Move each copy on one slot, or back to the start. `actions` must respect the masks.

    The loops avoid branches on random values, which the processor cannot predict. Unsigned indices
    skip the wrap-around test.
    """
    bounds, successors, probabilities, possible, applies, prices, rules, chances = tables
    states, levels, allowed, streams = batch
    count, one = len(possible), np.uint64(1)
    for k in range(chances.size):
        base, gain, capacity, chance = rules[k, 0], rules[k, 1], rules[k, 2], chances[k]
        draws, level, active, price = uniforms(streams), levels[k], applies[k], prices[k]
        for i in range(states.size):
            state = np.uint64(states[i])
            gained = (base + gain * (draws[i] < chance)) * active[state]
            after = next_level(level[i], price[np.uint64(actions[i]), state], gained, capacity)
            level[i] = after * (not restart[i])

    draws = uniforms(streams)
    for i in range(states.size):
        row = np.uint64(bounds.size - 2 if restart[i] else count * states[i] + actions[i])
        states[i] = successors[entry_of(probabilities, bounds[row], bounds[row + one], draws[i])]

    for action in range(1, count):
        mask, open_to = allowed[action], possible[action]
        for i in range(states.size):
            mask[i] = open_to[np.uint64(states[i])]
        for k in range(chances.size):
            level, needed = levels[k], prices[k, action]
            for i in range(states.size):
                mask[i] &= level[i] >= needed[np.uint64(states[i])]
