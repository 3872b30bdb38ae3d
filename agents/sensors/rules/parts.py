"""What `fit` and `tune` share: the two parts of a log, how they are replayed, and the words."""

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.buckets import Bucket

from ...scoring.estimates import t_interval
from ..logs.units import spoken

MIN_PART = 50
# A replay: its slots times runs, its fewest and most runs, and the stretches that show its spread.
WORK, MIN_RUNS, MAX_RUNS, BLOCKS = 2_500_000, 4, 200, 20
KEEP_PERIODIC = "Periodic sending is as good as any rule on the first part of this log: keep it."


def check_holdout(holdout: float) -> None:
    if not 0 < checks.positive("holdout", holdout) < 1:
        raise ValueError(f"holdout must be a number between 0 and 1, got {holdout!r}")


def first_part(slots: int, holdout: float) -> int:
    split = round(slots * (1 - holdout))
    if min(split, slots - split) < MIN_PART:
        raise ValueError(
            f"the log is too short: its {slots:,} slots leave {split:,} to fit and "
            f"{slots - split:,} to test, and each part needs at least {MIN_PART}"
        )
    return split


def surely_below(blocks: Floats, others: Floats) -> bool:
    """Whether one rule beats another over the same stretches, at 95% confidence."""
    return t_interval(others - blocks)[0] > 0


def describe_parts(slots: int, split: int, seconds: float | None) -> str:
    length = f" of {spoken(seconds)}" if seconds else ""
    return f"{slots:,} slots{length}: {split:,} to fit, {slots - split:,} held out."


def describe_budget(rate: float, seconds: float | None) -> str:
    daily = f" ({rate * 86_400 / seconds:.4g} a day)" if seconds else ""
    return f"Budget: {rate:.6g} updates per slot{daily}."


def budget_notes(bucket: Bucket, rate: float, held_out: int) -> list[str]:
    rounded = f"The rate {rate:.6g} was rounded down to {bucket.gain}/{bucket.unit}."
    few = "The budget allows under 10 updates in the held-out part; a longer log would say more."
    return [rounded] * bucket.rounds_down(rate) + [few] * (held_out * rate < 10)
