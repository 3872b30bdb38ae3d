"""Replay rules on readings, over many runs of the lossy channel."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats, Ints

from ..runs import BLOCKS, ReplayEffort
from .deciding import replay_runs, signals_of
from .filtering import Signals, filtered
from .forecast import Forecast
from .program import Single, Singles
from .rule import SendingRule

METRICS = {"mae": "mean absolute error", "rmse": "root mean square error"}
SCATTER_TOKENS = 5  # a few tokens at the start set the runs apart; many would be a gift
RATE_STEP = 1.2  # in the search for the periodic rate that matches an error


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


class ReplayedRuns(NamedTuple):
    """The receiver's error, and whether an update was sent, by run and slot."""

    errors: Floats
    sent: Bools

    @property
    def updates(self) -> float:
        """The mean number in a run."""
        return int(np.count_nonzero(self.sent)) / len(self.sent)


class Trial:
    """Readings and a lossy channel. Each rule meets the same losses, so differences show."""

    def __init__(
        self, readings: Floats, p_s: float, metric: str, seed: list[int], effort: ReplayEffort
    ) -> None:
        self.readings = readings
        self.metric = metric
        self._n_runs = effort.runs(readings.size)
        draws = np.random.default_rng(seed).random((self._n_runs, readings.size), np.float32)
        self._delivered = draws < p_s  # by run, and by the number of the update
        self._singles = readings.astype(Single)
        self._signals: dict[object, Signals] = {}

    def forecasts(self, forecast: Forecast) -> Singles:
        return filtered(self._singles, forecast, share=0).forecasts

    def run(self, rule: SendingRule, scattered: bool = False) -> ReplayedRuns:
        """Buckets start empty, or `scattered`. Periodic sending starts at every phase."""
        signals = self._signals_of(rule)
        credits = self._first_credits(rule, scattered)
        trigger = rule._program.trigger
        thresholds = np.array(rule.thresholds, Single)
        errors, sent = replay_runs(
            trigger, thresholds, signals, self.readings, credits, self._delivered
        )
        return ReplayedRuns(errors, sent)

    def follow(self, schedule: Bools) -> ReplayedRuns:
        """Run a sender that sends the reading in these slots, whatever arrives."""
        slots = np.flatnonzero(schedule)
        errors = np.empty(self._delivered.shape)
        for run, delivered in enumerate(self._delivered):
            arrivals = np.append(0, slots[delivered[: slots.size]])
            waits = np.diff(arrivals, append=schedule.size)
            errors[run] = abs(self.readings - np.repeat(self.readings[arrivals], waits))
        return ReplayedRuns(errors, schedule[None])

    def error(self, rule: SendingRule, scattered: bool = False) -> float:
        return self.measure(self.run(rule, scattered).errors)

    def measure(self, errors: Floats) -> float:
        """The mean of absolute errors, or their root mean square."""
        if self.metric == "mae":
            return float(errors.mean())
        return _root_mean_square(errors)

    def blocks(self, errors: Floats) -> Floats:
        """The measure in each stretch of the log."""
        return np.array([self.measure(part) for part in np.array_split(errors, BLOCKS, axis=1)])

    def replay(self, rule: SendingRule) -> Errors:
        return self.summary(self.run(rule), rule.bucket.rate)

    def summary(self, runs: ReplayedRuns, rate: float) -> Errors:
        """Bursts are counted against `rate`."""
        errors = runs.errors
        n_slots = self.readings.size
        schedules = [np.flatnonzero(sent) for sent in runs.sent]
        return Errors(
            error=self.measure(errors),
            mae=float(errors.mean()),
            rmse=_root_mean_square(errors),
            p95=float(np.mean([_percentile_95(run) for run in errors])),
            worst=float(errors.max(axis=1).mean()),
            longest_silence=max(_longest_silence(slots, n_slots) for slots in schedules),
            updates=runs.updates,
            rate=runs.updates / n_slots,
            burst=max(_burst(slots, rate) for slots in schedules),
            blocks=self.blocks(errors),
        )

    def periodic_updates(self, periodic: SendingRule, error: float) -> float | None:
        """How many periodic updates match `error`; None if one in every slot does not.

        It steps the rate until it has passed that error, and interpolates.
        """
        n_slots = self.readings.size

        def at(rate: float) -> tuple[float, float]:
            """The nearest rate that can be had, and by how much its error is too high."""
            rule = replace(periodic, rate=min(max(rate, 1 / n_slots), 1.0), b_max=2)
            return rule.bucket.rate, self.error(rule) - error

        rate, excess = at(periodic.rate)
        needs_more = excess > 0
        factor = RATE_STEP if needs_more else 1 / RATE_STEP
        while excess:
            next_rate, next_excess = at(rate * factor)
            if next_rate == rate:
                return None if needs_more else rate * n_slots
            if (next_excess > 0) != needs_more:
                share = excess / (excess - next_excess)
                return (rate + share * (next_rate - rate)) * n_slots
            rate = next_rate
            excess = next_excess
        return rate * n_slots

    def _signals_of(self, rule: SendingRule) -> Signals:
        """The last are kept, since a search often changes only the trigger."""
        key = rule.forecast, rule.forecast_share, rule.version
        if key not in self._signals:
            self._signals = {key: signals_of(rule._program, self._singles)}
        return self._signals[key]

    def _first_credits(self, rule: SendingRule, scattered: bool) -> Ints:
        bucket = rule.bucket
        span = 0
        if rule.kind == "periodic":
            span = bucket.unit
        elif scattered:
            span = min(bucket.capacity, SCATTER_TOKENS * bucket.unit)
        return np.arange(self._n_runs) * span // self._n_runs


def _root_mean_square(errors: Floats) -> float:
    sum_of_squares = np.einsum("...i,...i", errors, errors).sum()  # with no copy of a large array
    return float(np.sqrt(sum_of_squares / errors.size))


def _percentile_95(errors: Floats) -> float:
    """By the nearest rank, which takes a fraction of the time of `np.quantile`."""
    rank = round(0.95 * (errors.size - 1))
    return float(np.partition(errors, rank)[rank])


def _longest_silence(slots: Ints, n_slots: int) -> int:
    return int(np.diff(slots, prepend=0, append=n_slots - 1).max())


def _burst(slots: Ints, rate: float) -> float:
    """The most by which the updates i to j pass their share: j − i + 1 − rate × (tⱼ − tᵢ + 1)."""
    ahead = np.arange(slots.size) - rate * slots
    excess = ahead - np.minimum.accumulate(ahead) + 1 - rate
    return float(excess.max(initial=0))
