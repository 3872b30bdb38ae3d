"""A tuned rule's decision in one slot, and its replay over a log.

With x the reading, f its forecast, v the value to send and h the value that the receiver holds, an
update gains

    future = |f − h| − |f − v|     in the slots to come, and
    present = |x − h| − |x − v|    in this one.

It is sent when

    (1 − now) × future + now × present + retry × doubt − patience × |f − v|  >  threshold × scale,

where `doubt` is the error that unacknowledged losses may have left. The last term waits for a
reading that is near the forecast. A rule with no filter has f = v = x, so this is a deadband.

Everything is in single precision. The C header has a function of the same name for each step here,
which does the same operations in the same order.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.buckets import next_level
from token_envs.compiled import kernel

from .filtering import ZERO, Record, Signals, add_share, filtered
from .program import FIRST_RANDOM, MAX_COUNT, Program, Single, Singles, Trigger

SENDER_STATE = np.dtype(
    [
        ("credit", np.int64),  # in the bucket
        ("silent", np.int64),  # slots since the last message
        ("random", np.int64),  # the generator of a random refill
        ("held", Single),  # by the receiver, as far as the sender knows
        ("doubt", Single),
        ("owed", np.int64),  # whether the receiver has no value that it can trust
    ]
)
SEED_STEP = 7919  # between the generators of two runs

_next_level = kernel(next_level)


class Slot(NamedTuple):
    """What the sender knows of the source in one slot: x, f, v and the thresholds' scale."""

    reading: Single
    forecast: Single
    value: Single
    scale: Single


def signals_of(rule: Program, readings: Singles, filter_state: Record = None) -> Signals:
    """What the rule makes of these readings. Version 1 sends its forecasts as they come."""
    signals = filtered(readings, rule.forecast, rule.forecast_share, filter_state)
    if rule.version == 1:
        return signals._replace(values=signals.forecasts)
    return signals


@kernel
def threshold_for(thresholds: Singles, rule: Trigger, credit: int) -> Single:
    """Each threshold serves `stride` credits, from one token up."""
    step = np.uint32(max(credit - rule.unit, 0)) // np.uint32(rule.stride)
    threshold: Single = thresholds[min(step, np.uint32(thresholds.size - 1))]
    return threshold


@kernel
def _is_worth_sending(s: Record, rule: Trigger, slot: Slot, threshold: Single) -> bool:
    """Whether the update's gain, by the formula above, passes the threshold.

    The caller looks that up, since an array here would triple a replay's time.
    """
    future = abs(slot.forecast - s.held) - abs(slot.forecast - slot.value)
    if s.credit >= rule.full and future >= 0:
        return True  # the token would be lost, and the update does no harm

    present = abs(slot.reading - s.held) - abs(slot.reading - slot.value)
    gain = add_share(future, present - future, rule.now)
    if rule.retry:
        gain = add_share(gain, s.doubt, rule.retry)
    if rule.patience:
        gain = add_share(gain, -abs(slot.forecast - slot.value), rule.patience)
    return bool(gain > threshold * slot.scale)


@kernel
def decide(s: Record, rule: Trigger, slot: Slot, threshold: Single) -> bool:
    """Whether to send. If so, the token is spent."""
    if s.credit < rule.unit or s.silent < rule.shortest:
        return False
    is_due = s.owed or s.silent >= rule.longest
    if not (is_due or _is_worth_sending(s, rule, slot, threshold)):
        return False

    s.credit -= rule.unit
    s.silent = 0
    if not rule.ack:
        s.doubt = add_share(ZERO, abs(slot.value - s.held) + s.doubt, rule.loss)
        s.held = slot.value
        s.owed = 0
    return True


@kernel
def _next_random(x: int) -> int:
    """Marsaglia's xorshift, on 32 bits."""
    x ^= (x << 13) & 0xFFFFFFFF
    x ^= x >> 17
    x ^= (x << 5) & 0xFFFFFFFF
    return x


@kernel
def skip(s: Record, rule: Trigger, slots: int) -> None:
    """Let one or more slots end: the silence grows, and the bucket refills."""
    s.silent = min(s.silent + slots, MAX_COUNT)
    if not rule.odds:
        s.credit = _next_level(s.credit, 0, slots * rule.increment, rule.capacity)
        return
    for _ in range(slots):
        s.random = _next_random(s.random)
        s.credit = _next_level(s.credit, 0, int(s.random <= rule.odds), rule.capacity)
        if s.credit == rule.capacity:
            break


@kernel
def replay_runs(
    rule: Trigger,
    thresholds: Singles,
    signals: Signals,
    truth: Floats,
    credits: Ints,
    delivered: Bools,
) -> tuple[Floats, Bools]:
    """The receiver's error, and whether an update was sent, by run and slot.

    Run i starts with `credits[i]`, and its k-th update arrives if `delivered[i, k]`.
    """
    readings, forecasts, values, scales = signals
    errors = np.empty(delivered.shape)
    sent = np.zeros(delivered.shape, np.bool_)
    for run, credit in enumerate(credits):
        s = np.zeros(1, SENDER_STATE)[0]
        s.credit = credit
        s.random = FIRST_RANDOM + SEED_STEP * run
        s.held = readings[0]
        received = truth[0]
        n_sent = 0
        for t in range(truth.size):
            slot = Slot(readings[t], forecasts[t], values[t], scales[t])
            threshold = threshold_for(thresholds, rule, s.credit)
            if decide(s, rule, slot, threshold):
                sent[run, t] = True
                if delivered[run, n_sent]:
                    received = s.held = slot.value
                n_sent += 1
            errors[run, t] = abs(truth[t] - received)
            skip(s, rule, 1)
    return errors, sent
