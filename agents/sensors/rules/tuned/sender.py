"""A rule at work, in single precision. The C header does the same operations in the same order."""

from typing import Any, NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.buckets import next_level
from token_envs.compiled import kernel

from .forecast import LARGEST, Forecast

Single = np.float32
ZERO, ONE, TINY, SPREAD_SHARE, WARM = map(Single, (0, 1, 1e-30, 0.05, 2**20))
FIRST_RANDOM = 2463534242
_next_level = kernel(next_level)


class Trigger(NamedTuple):
    """A rule's decision, in the types that a kernel takes."""

    unit: int
    gain: int
    capacity: int
    odds: int
    full: int
    stride: int
    shortest: int
    longest: int
    ack: bool
    now: Any
    retry: Any
    loss: Any

    @classmethod
    def of(cls, rule: Any) -> "Trigger":
        bucket = rule.bucket
        whole = bucket.unit, bucket.gain, bucket.capacity, rule.odds, rule.full, rule.stride
        shares: Any = map(Single, (rule.now, rule.retry, 1 - rule.p_s))
        return cls(*whole, int(rule.shortest), int(rule.longest), rule.ack, *shares)


class Sender:
    """Call `step` in every slot, and send `value` when it says so.

    Attributes:
        value: What to send.
    """

    def __init__(self, rule: Any) -> None:
        self.value, self._reading, self._forecast = 0.0, np.nan, rule.forecast
        self._rule = np.array(rule.thresholds, Single), Trigger.of(rule)
        self._levels, self._state = np.zeros(8, Single), (0, -1, 0.0, 0.0, FIRST_RANDOM)

    def step(self, reading: float) -> bool:
        """Whether to send now. NaN repeats the last reading. The first is taken as known."""
        self._reading = reading if abs(reading) <= LARGEST else self._reading
        if np.isnan(self._reading):
            return False
        readings = np.array([self._reading], Single)
        (value,), (scale,) = track(readings, self._forecast, self._levels)
        credit, silent, held, doubt, random = self._state
        state = credit, silent, Single(readings[0] if silent < 0 else held), Single(doubt), random
        send, self._state = _decide(state, readings[0], value, scale, *self._rule)
        self.value = float(value)
        return bool(send)

    def ack(self) -> None:
        """The value of this slot was delivered."""
        self._state = (*self._state[:2], self.value, *self._state[3:])


def track(readings: Any, forecast: Forecast | None, levels: Any = None) -> tuple[Any, Any]:
    """Each slot's value to send, and the scale of its thresholds."""
    if forecast is None:
        return readings, np.ones_like(readings)
    levels = np.zeros(8, Single) if levels is None else levels
    return _track(readings, Forecast(*map(Single, forecast)), levels)  # type: ignore[arg-type]


@kernel
def _toward(level: Any, distance: Any, share: Any) -> Any:
    moved = level + share * distance
    return ZERO if abs(moved) < TINY else moved  # devices differ in what they do below this


@kernel
def _follow(level: Any, spread: Any, reading: Any, share: Any, clip: Any, warm: Any) -> Any:
    distance = reading - level
    spread = _toward(spread, abs(distance) - spread, max(SPREAD_SHARE, warm))
    return _toward(
        level, min(max(distance, -clip * spread), clip * spread), max(share, warm)
    ), spread


@kernel
def _track(readings: Any, f: Any, levels: Any) -> tuple[Any, Any]:
    count, fast, fast_spread, slow, slow_spread, trail, recent, bias = levels
    if count == 0:
        fast, slow, trail, recent = readings[0], readings[0], readings[0], f.usual
    values, scales = np.empty_like(readings), np.empty_like(readings)
    for t, reading in enumerate(readings):
        count = min(count + ONE, WARM)
        sided = (
            min(abs(bias) / max(fast_spread, TINY), ONE) if (reading > fast) == (bias > 0) else ZERO
        )
        share = max(f.fast, f.snap * ((sided * sided) * (sided * sided)))
        bias = _toward(bias, reading - fast - bias, SPREAD_SHARE)
        fast, fast_spread = _follow(fast, fast_spread, reading, share, f.clip, ONE / count)
        slow, slow_spread = _follow(slow, slow_spread, reading, f.slow, ONE, ONE / count)
        trail = _toward(trail, fast - trail, f.trail)
        recent = _toward(recent, abs(reading - slow) - recent, f.pace)
        value = _toward(_toward(fast, fast - trail, f.lead), slow - fast, f.pull)
        values[t] = min(max(value, min(f.low, reading)), max(f.high, reading))
        scales[t] = _toward(f.usual, recent - f.usual, f.adapt)
    for i, level in enumerate((count, fast, fast_spread, slow, slow_spread, trail, recent, bias)):
        levels[i] = level
    return values, scales


@kernel
def _decide(state: Any, reading: Any, value: Any, scale: Any, thresholds: Any, t: Any) -> Any:
    credit, silent, held, doubt, random = state
    silent, send, gap = silent + 1, False, abs(value - held)
    if credit >= t.unit and silent >= t.shortest:
        gain = _toward(gap, abs(reading - held) - abs(reading - value) - gap, t.now)
        step = min(
            np.uint32(credit - t.unit) // np.uint32(t.stride), np.uint32(thresholds.size - 1)
        )
        worth = _toward(gain, doubt, t.retry) > thresholds[step] * scale
        send = worth or credit >= t.full or silent >= t.longest
    if send:
        silent = 0
        if not t.ack:
            held, doubt = value, _toward(ZERO, gap + doubt, t.loss)
    if t.odds:
        random ^= (random << 13) & 0xFFFFFFFF
        random ^= random >> 17
        random ^= (random << 5) & 0xFFFFFFFF
    gained = t.gain * (t.odds == 0 or random <= t.odds)
    return send, (
        _next_level(credit, t.unit * send, gained, t.capacity),
        silent,
        held,
        doubt,
        random,
    )


@kernel
def run(
    exact: Floats, tracked: Any, thresholds: Any, t: Any, credits: Ints, delivered: Bools
) -> tuple[Floats, Bools]:
    """By run and slot, the receiver's error and the updates. `delivered` is by run and update."""
    readings, values, scales = tracked
    errors, sent = np.empty(delivered.shape), np.empty(delivered.shape, np.bool_)
    for i, credit in enumerate(credits):
        state, known, count = (credit, -1, readings[0], ZERO, FIRST_RANDOM + 7919 * i), exact[0], 0
        for slot in range(exact.size):
            send, state = _decide(state, readings[slot], values[slot], scales[slot], thresholds, t)
            if send and delivered[i, count]:
                known, state = values[slot], (state[0], state[1], values[slot], state[3], state[4])
            count += send
            errors[i, slot], sent[i, slot] = abs(exact[slot] - known), send
    return errors, sent
