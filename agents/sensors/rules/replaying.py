"""Replay a sending rule on a log, many times over, as `ReplayEnv` would."""

from dataclasses import dataclass, field

import numpy as np

from token_envs import replay
from token_envs.arrays import Floats, Ints, Streams
from token_envs.compiled import kernel
from token_envs.replay import Link
from token_envs.sampling import next_level, uniforms

from ...policies.policy import Policy
from ...scoring.estimates import t_interval
from .parts import BLOCKS, MAX_RUNS, MIN_RUNS, WORK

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


def replay_log(
    policy: Policy,
    link: Link,
    levels: Ints,
    seed: int,
    phases: bool = False,
    readings: Floats | None = None,
) -> Replay:
    """Buckets start empty. With `phases`, the runs start evenly spread over one period."""
    bucket, slots = link.bucket, levels.size
    runs = int(np.clip(WORK // slots, MIN_RUNS, MAX_RUNS))
    if phases and bucket.unit <= runs:
        runs = -(-runs // bucket.unit) * bucket.unit
    credits = np.arange(runs) * bucket.unit // runs * phases
    table = policy.table if policy.table.ndim == 4 else policy.table[:, None, None]
    streams = np.random.SeedSequence(seed).generate_state(runs, np.uint64).astype(np.uint64)
    rule = bucket.unit, bucket.gain, bucket.capacity, bucket.chance, float(link.p_s)
    numbers = np.zeros(slots) if readings is None else np.array(readings)
    ages, wrong, updates, error = _run(
        np.ascontiguousarray(table), levels.astype(np.int64), numbers, credits, streams, rule
    )

    cost = float(ages.mean() / runs)
    blocks = np.array([block.mean() / runs for block in np.array_split(ages, BLOCKS)])
    low, high = np.array(t_interval(blocks)) + cost - blocks.mean()
    interval = max(float(low), 0.0), float(high)
    mae = None if readings is None else error / runs / slots
    return Replay(
        cost, interval, wrong / runs / slots, updates / runs, updates / runs / slots, blocks, mae
    )


@kernel
def _run(
    table: Floats,
    levels: Ints,
    readings: Floats,
    credits: Ints,
    streams: Streams,
    rule: tuple[int, int, int, float, float],
) -> tuple[Floats, int, int, float]:
    """Each slot's age summed over the runs, then the wrong slots, updates and error in all."""
    unit, gain, capacity, chance, p_s = rule
    sees_levels, delta_max = table.shape[1] > 1, table.shape[3] - 1
    held, age = np.full(credits.size, levels[0]), np.zeros(credits.size, np.int64)
    totals, wrong, updates = np.zeros(levels.size), 0, 0
    known, error = np.full(credits.size, readings[0]), 0.0
    for slot, level in enumerate(levels):
        draws, refills = uniforms(streams), uniforms(streams)
        for run in range(credits.size):
            age[run] = _next_age(age[run], level, held[run], delta_max)
            sends = table[credits[run], level * sees_levels, held[run] * sees_levels, age[run]]
            # One draw decides both: it is sent below `sends`, and delivered below `sends * p_s`.
            sent = draws[run] < sends
            if draws[run] < sends * p_s:
                held[run], known[run] = level, readings[slot]
            error += abs(readings[slot] - known[run])
            gained = gain * (refills[run] < chance)
            credits[run] = next_level(credits[run], unit * sent, gained, capacity)
            totals[slot] += age[run]
            wrong += age[run] > 0
            updates += sent
    return totals, wrong, updates, error
