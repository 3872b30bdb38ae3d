"""Replay rules on readings, over many runs of the lossy channel."""

from dataclasses import dataclass, field, replace

import numpy as np

from token_envs.arrays import Bools, Floats

from ..parts import BLOCKS, MIN_RUNS
from .forecast import Forecast
from .rule import SendingRule
from .sender import Single, Trigger, run, track

METRICS = {"mae": "mean absolute error", "rmse": "root mean square error"}


@dataclass(frozen=True, eq=False)
class Errors:
    """A rule's results on a log, in the readings' units. Most are means over the runs.

    Attributes:
        error: The one that was minimised: `mae` or `rmse`.
        mae: The mean of |reading − the value that the receiver holds|, after each delivery.
        rmse: Its root mean square.
        p95: Its 95th percentile.
        worst: Its highest.
        longest_silence: The most slots from one update to the next, in any run.
        updates: The updates sent.
        rate: The same per slot.
        burst: The most by which any window passed its share of updates, in any run.
        blocks: The error in each of 20 stretches.
    """

    error: float
    mae: float
    rmse: float
    p95: float
    worst: float
    longest_silence: int
    updates: float
    rate: float
    burst: float
    blocks: Floats = field(repr=False)


class Trial:
    """Each rule meets the same losses, so that differences between rules show."""

    def __init__(
        self, readings: Floats, p_s: float, metric: str, seed: list[int], work: int, most: int
    ) -> None:
        self.readings, self.metric, self._singles = readings, metric, readings.astype(Single)
        self.runs, draw = (
            int(np.clip(work // readings.size, MIN_RUNS, most)),
            np.random.default_rng(seed),
        )
        self._delivered = draw.random((self.runs, readings.size), np.float32) < p_s
        self._last: tuple[Forecast | None, tuple[Floats, Floats]] = None, track(self._singles, None)

    def tracked(self, forecast: Forecast | None) -> tuple[Floats, Floats]:
        if forecast != self._last[0]:
            self._last = forecast, track(self._singles, forecast)
        return self._last[1]

    def run(self, rule: SendingRule, scattered: bool = False) -> tuple[Floats, Bools]:
        """Buckets start empty, or `scattered`. Periodic sending starts at every phase."""
        bucket = rule.bucket
        span = bucket.unit if rule.kind == "periodic" else bucket.capacity * scattered
        # A few tokens set the runs apart; many would be a gift.
        credits = np.arange(self.runs) * min(span, 5 * bucket.unit) // self.runs
        tracked = self._singles, *self.tracked(rule.forecast)
        thresholds = np.array(rule.thresholds, Single)
        return run(self.readings, tracked, thresholds, Trigger.of(rule), credits, self._delivered)

    def error(self, rule: SendingRule, scattered: bool = False) -> float:
        return self.measure(self.run(rule, scattered)[0])

    def measure(self, errors: Floats) -> float:
        return float(errors.mean() if self.metric == "mae" else np.sqrt(np.square(errors).mean()))

    def blocks(self, errors: Floats) -> Floats:
        return np.array([self.measure(part) for part in np.array_split(errors, BLOCKS, axis=1)])

    def replay(self, rule: SendingRule) -> Errors:
        return self._summary(*self.run(rule), rule.bucket.rate)

    def follow(self, schedule: Bools, rate: float) -> Errors:
        """Replay a sender that sends the reading in these slots, whatever arrives."""
        arrived = schedule & self._delivered[:, np.maximum(schedule.cumsum() - 1, 0)]
        latest = np.maximum.accumulate(arrived * np.arange(schedule.size, dtype=np.int32), axis=1)
        return self._summary(abs(self.readings - self.readings[latest]), schedule[None], rate)

    def periodic_updates(self, periodic: SendingRule, error: float) -> float | None:
        """How many periodic updates match `error`; None if one in every slot does not."""
        size = self.readings.size

        def at(rate: float) -> tuple[float, float]:
            rule = replace(periodic, rate=float(np.clip(rate, 1 / size, 1)), b_max=2)
            return rule.bucket.rate, self.error(rule)

        near = at(periodic.rate)
        factor = 1.2 if near[1] > error else 1 / 1.2
        while near[1] != error:
            if (far := at(near[0] * factor))[0] == near[0]:
                return None if factor > 1 else near[0] * size
            if (far[1] > error) != (near[1] > error):
                return size * (
                    near[0] + (far[0] - near[0]) * (error - near[1]) / (far[1] - near[1])
                )
            near = far
        return near[0] * size

    def _summary(self, errors: Floats, sent: Bools, rate: float) -> Errors:
        silence, burst = 0, 0.0
        for row in sent:
            slots = np.flatnonzero(row)
            silence = max(silence, int(np.diff(slots, prepend=0, append=row.size - 1).max()))
            ahead = np.arange(slots.size) - rate * slots
            burst = max(burst, (ahead - np.minimum.accumulate(ahead) + 1 - rate).max(initial=0))
        return Errors(
            error=self.measure(errors),
            mae=float(errors.mean()),
            rmse=float(np.sqrt(np.square(errors).mean())),
            p95=float(np.mean([np.quantile(row, 0.95) for row in errors])),
            worst=float(errors.max(axis=1).mean()),
            longest_silence=silence,
            updates=float(sent.sum() / len(sent)),
            rate=float(sent.mean()),
            burst=float(burst),
            blocks=self.blocks(errors),
        )
