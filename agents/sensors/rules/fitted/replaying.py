"""Replay a sending rule on a log, many times over, as `ReplayEnv` would."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from token_envs import replay
from token_envs.arrays import Floats, Ints, Streams
from token_envs.compiled import kernel
from token_envs.replay import Link
from token_envs.sampling import next_level, uniforms

from ....policies.policy import Policy
from ....scoring.estimates import t_interval
from .. import runs

_next_age = kernel(replay.next_age)


@dataclass(frozen=True, eq=False)
class Replay:
    """A rule's results on a log, averaged over runs of the lossy channel.

    Attributes:
        cost: The average AoII.
        interval: Its 95% interval, from how it varies between 20 stretches of the log.
        wrong: The share of slots in which the receiver was wrong.
        updates: The updates sent.
        rate: The same per slot.
        blocks: The average AoII in each stretch.
        mae: The mean absolute error if each update carries its reading; None for text states.
    """

    cost: float
    interval: tuple[float, float]
    wrong: float
    updates: float
    rate: float
    blocks: Floats = field(repr=False)
    mae: float | None = None


class _Channel(NamedTuple):
    """A link's bucket and its probability of delivery, in the types that a kernel takes."""

    unit: int
    increment: int
    capacity: int
    refill_probability: float
    p_s: float


class _Totals(NamedTuple):
    """Sums over all runs. The ages are by slot."""

    ages: Floats
    wrong_slots: int
    updates: int
    error: float


def replay_log(
    policy: Policy,
    link: Link,
    levels: Ints,
    seed: int,
    phases: bool = False,
    readings: Floats | None = None,
) -> Replay:
    """Buckets start empty. With `phases`, the runs start evenly spread over one period."""
    bucket = link.bucket
    n_slots = levels.size
    n_runs = runs.REPORTING.runs(n_slots)
    credits = np.zeros(n_runs, np.int64)
    if phases:
        if bucket.unit <= n_runs:
            n_runs = math.ceil(n_runs / bucket.unit) * bucket.unit  # each phase equally often
        credits = np.arange(n_runs) * bucket.unit // n_runs

    table = policy.table if policy.table.ndim == 4 else policy.table[:, None, None]
    totals = _run(
        np.ascontiguousarray(table),
        levels.astype(np.int64),
        np.zeros(n_slots) if readings is None else np.array(readings),
        credits,
        np.random.SeedSequence(seed).generate_state(n_runs, np.uint64).astype(np.uint64),
        _Channel(bucket.unit, bucket.increment, bucket.capacity, bucket.chance, float(link.p_s)),
    )

    ages = totals.ages / n_runs
    cost = float(ages.mean())
    blocks = np.array([block.mean() for block in np.array_split(ages, runs.BLOCKS)])
    low, high = np.array(t_interval(blocks)) + cost - blocks.mean()
    updates = totals.updates / n_runs
    return Replay(
        cost=cost,
        interval=(max(float(low), 0.0), float(high)),
        wrong=totals.wrong_slots / n_runs / n_slots,
        updates=updates,
        rate=updates / n_slots,
        blocks=blocks,
        mae=None if readings is None else totals.error / n_runs / n_slots,
    )


@kernel
def _run(
    table: Floats,
    levels: Ints,
    readings: Floats,
    credits: Ints,
    streams: Streams,
    channel: _Channel,
) -> _Totals:
    """`table` is the probability of sending, by credit, level, held level and age."""
    sees_levels = table.shape[1] > 1
    delta_max = table.shape[3] - 1
    n_runs = credits.size
    held_level = np.full(n_runs, levels[0])
    held_reading = np.full(n_runs, readings[0])
    age = np.zeros(n_runs, np.int64)
    total_ages = np.zeros(levels.size)
    wrong_slots = 0
    updates = 0
    error = 0.0

    for slot, level in enumerate(levels):
        send_draws = uniforms(streams)
        refill_draws = uniforms(streams)
        for run in range(n_runs):
            age[run] = _next_age(age[run], level, held_level[run], delta_max)
            seen = (level, held_level[run]) if sees_levels else (0, 0)
            p_send = table[credits[run], seen[0], seen[1], age[run]]
            # One draw decides both whether it is sent and whether it is delivered.
            sent = send_draws[run] < p_send
            if send_draws[run] < p_send * channel.p_s:
                held_level[run] = level
                held_reading[run] = readings[slot]

            refill = channel.increment * (refill_draws[run] < channel.refill_probability)
            credits[run] = next_level(credits[run], channel.unit * sent, refill, channel.capacity)
            total_ages[slot] += age[run]
            wrong_slots += age[run] > 0
            updates += sent
            error += abs(readings[slot] - held_reading[run])
    return _Totals(total_ages, wrong_slots, updates, error)
