"""Choose the rule of least error on the first part of a log, and test it on the rest."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats

from ....support.progress import progress_bar
from ...logs.log import as_log
from ...logs.slots import into_slots
from ...logs.units import duration, share_of_slots
from .. import lorawan
from ..parts import MAX_RUNS, WORK, budget_notes, check_holdout, first_part, surely_below
from .deadbands import deadband, platforms
from .forecast import LARGEST
from .outcome import Tuning
from .rule import NEVER, Reporting, SendingRule
from .search import token_rule
from .trials import METRICS, Trial

# Slots times runs, and the most runs: for each step of the search, and for a result.
SEARCHING, REPORTING = (500_000, 64), (WORK, MAX_RUNS)
# The search sees this many slots of a long log, or enough for this many updates.
SEARCH_SLOTS, SEARCH_UPDATES, STRETCHES = 120_000, 1000, 8
CLEAR_GAIN, RATE_STEP, FEWEST_UPDATES = 0.02, 1.03, 3


class Choice(NamedTuple):
    chosen: str
    rules: dict[str, SendingRule]
    errors: dict[str, float]
    reporting: Reporting


def tune(
    readings: Any,
    rate: float | str | None = None,
    *,
    metric: str = "mae",
    ack: bool = True,
    max_error: float | None = None,
    max_silence: str | int | timedelta | None = None,
    airtime: str | None = None,
    duty_cycle: str | float | None = None,
    spreading_factor: int | None = None,
    payload: int | None = None,
    bandwidth: int = 125,
    p_s: float = 0.8,
    b_max: int = 5,
    refill: str = "steady",
    holdout: float = 0.5,
    slot: str | float | timedelta | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Tuning:
    """Find the sending rule that keeps the receiver's value closest to a sensor's readings.

    Give one of `rate`, `max_error`, `airtime` and `duty_cycle`.

    Args:
        readings: Numbers: an array, a pandas Series, or a `read_log` result.
        rate: The budget: a share of slots such as 0.1, or words such as "6/hour".
        metric: "mae" for the mean absolute error, or "rmse" for the root mean square.
        ack: Whether the radio tells the sender of each delivery.
        max_error: Find the smallest budget with this error on the first part.
        max_silence: The longest time between two updates, such as "2h"; or a number of slots.
        airtime: A LoRaWAN budget, such as "30s/day". No such period passes it, bursts included.
        duty_cycle: Or one such as "1%", which holds in any hour.
        spreading_factor: For those two, from 7 to 12.
        payload: For those two, the application's bytes in an update.
        bandwidth: For those two, in kHz.
        p_s: Probability that an update is delivered.
        b_max: The greatest burst of updates.
        refill: "steady", which keeps the budget in every window, or "random".
        holdout: The share of the log, at its end, that is kept for the test.
        slot: A duration such as "5min", or "row". By default, the usual interval between rows.
        seed: The seed of the simulated losses.
        progress: Show a progress bar. By default, only in a terminal.

    Returns:
        The `chosen` candidate and its `rule`, each one's held-out results in `replay`, the
            deadband's on other `platforms`, and the `verdict`. Printing it gives the report.

    Raises:
        ValueError: If an argument is out of range, `max_error` is out of reach, or the log is
            text, constant, too short or too long.

    Examples:
        >>> import numpy as np
        >>> from token_agents import tune
        >>> readings = np.random.default_rng(0).normal(size=1000).cumsum()
        >>> result = tune(readings, rate=0.1)
        >>> result.replay["chosen"].error < result.replay["periodic"].error
        True
    """
    budgets = {"rate": rate, "max_error": max_error, "airtime": airtime, "duty_cycle": duty_cycle}
    if len(given := [name for name, value in budgets.items() if value is not None]) != 1:
        raise ValueError(
            "give one budget: --rate, --max-error, --airtime or --duty-cycle; got "
            + (" and ".join(given) or "none")
        )
    checks.choice("metric", metric, METRICS)
    checks.integer("seed", seed, 0)
    check_holdout(holdout)
    log = as_log(readings)
    if log.labels is not None:
        raise ValueError(
            f"tune needs numbers, but the log holds text such as {log.labels[:1]}; use fit"
        )
    slotted = into_slots(log, slot)
    values, seconds, notes = slotted.values, slotted.seconds, list(slotted.notes)
    split = first_part(values.size, holdout)
    notes += _check_readings(values, split)
    even_rate = None
    if airtime is not None or duty_cycle is not None:
        if refill != "steady":
            raise ValueError(f"only steady refill keeps a limit on airtime, got refill {refill!r}")
        limit = lorawan.limit_of(airtime, duty_cycle)
        radio = lorawan.budget(limit, spreading_factor, payload, bandwidth, seconds, b_max)
        rate = radio.rate
        b_max = radio.b_max
        even_rate = radio.even_rate
        notes.append(radio.note)
        if ack:
            notes.append(lorawan.DOWNLINKS)
    elif (spreading_factor, payload) != (None, None):
        raise ValueError("--spreading-factor and --payload go with --airtime or --duty-cycle")
    share, longest = (
        share_of_slots(1 if rate is None else rate, seconds),
        _slots(max_silence, seconds),
    )
    base = SendingRule(
        "periodic",
        share,
        b_max,
        refill,
        ack,
        p_s,
        longest=longest,
        name=log.name,
        slot_seconds=seconds,
    )
    _check_silence(base, max_silence)

    with progress_bar("tuning", 1 if max_error is None else 10, progress) as report:
        tries = itertools.count(1)

        def choose(share: float) -> Choice:
            choice = _choose(values[:split], replace(base, rate=share), even_rate, metric, seed)
            report(next(tries))
            return choice

        choice = (
            choose(share)
            if max_error is None
            else _cheapest(
                choose,
                checks.positive("max_error", max_error),
                max(FEWEST_UPDATES / split, 1 / longest),
            )
        )
    rules, test = choice.rules, Trial(values[split:], p_s, metric, [seed, 2], *REPORTING)
    replay = {name: test.replay(rule) for name, rule in rules.items()}
    rule = rules[choice.chosen]
    return Tuning(
        chosen=choice.chosen,
        rules=rules,
        replay={"chosen": replay[choice.chosen], **replay},
        validation=choice.errors,
        platforms=platforms(test, rule, choice.reporting),
        periodic_updates=test.periodic_updates(rules["periodic"], replay[choice.chosen].error),
        metric=metric,
        max_error=max_error,
        values=values,
        split=split,
        notes=(*notes, *budget_notes(rule.bucket, rule.rate, values.size - split)),
    )


def _choose(
    readings: Floats, base: SendingRule, even_rate: float | None, metric: str, seed: int
) -> Choice:
    """The token rule, unless the deadband is clearly better, or periodic sending about as good.

    Periodic sending has `even_rate`, if a hard limit leaves it more than the others.
    """
    trial = Trial(_excerpt(readings, base.rate), base.p_s, metric, [seed, 0], *SEARCHING)
    band, reporting, esphome = deadband(trial, base)
    periodic = replace(base, rate=even_rate or base.rate, refill="steady", b_max=max(base.b_max, 2))
    found = periodic, band, token_rule(trial, base)
    rules = {rule.kind: replace(rule, esphome=esphome) for rule in found}
    trial = Trial(readings, base.p_s, metric, [seed, 1], *REPORTING)
    errors, blocks = dict[str, float](), dict[str, Floats]()
    for name, rule in rules.items():
        by_slot = trial.run(rule)[0]
        errors[name], blocks[name] = trial.measure(by_slot), trial.blocks(by_slot)
    # A deadband hardly varies between runs, so one lucky slot could make it seem the best.
    best = "deadband" if surely_below(blocks["deadband"], blocks["token"]) else "token"
    chosen = best if errors[best] < (1 - CLEAR_GAIN) * errors["periodic"] else "periodic"
    return Choice(chosen, rules, errors, reporting)


def _excerpt(readings: Floats, rate: float) -> Floats:
    """Stretches from all over a long log."""
    length = max(SEARCH_SLOTS, math.ceil(SEARCH_UPDATES / rate)) // STRETCHES
    if readings.size <= length * STRETCHES:
        return readings
    starts = np.linspace(0, readings.size - length, STRETCHES).astype(np.int64)
    some = readings[starts[:, None] + np.arange(length)]
    # A log that drifts is joined up, so that its seams are not taken for jumps.
    seams = np.append(0, some[:-1, -1] - some[1:, 0])
    if abs(seams).sum() > 0.05 * abs(np.diff(some[:, :: math.ceil(1 / rate)])).sum():
        some += seams.cumsum()[:, None]
    return some.ravel() if np.ptp(some) else readings


def _cheapest(choose: Callable[[float], Choice], most: float, low: float) -> Choice:
    """Bisect the rate. The error falls with it, if not quite steadily."""

    def meets(choice: Choice) -> bool:
        return choice.errors[choice.chosen] <= most

    def whole(rate: float) -> float:
        return 1 / math.floor(1 / rate + 1e-9) if rate < 0.03 else math.ceil(200 * rate) / 200

    if not meets(best := choose(high := 1.0)):
        raise ValueError(
            f"max_error {most:g} is out of reach: with an update in every slot, losses still leave "
            f"an error of {best.errors[best.chosen]:.4g}"
        )
    if meets(choice := choose(low := whole(low))):
        return choice
    while high > RATE_STEP * low:
        middle = math.sqrt(low * high)
        if meets(choice := choose(whole(middle))):
            high, best = middle, choice
        else:
            low = middle
    return best


def _slots(silence: Any, seconds: float | None) -> int:
    if silence is None:
        return NEVER
    if isinstance(silence, int) or str(silence).strip().isdecimal():
        return checks.integer("max_silence, in slots,", int(silence), 1, NEVER)
    has_unit = isinstance(silence, timedelta) or str(silence).strip()[-1:].isalpha()
    if not has_unit or (length := duration(silence)) is None:
        raise ValueError(
            f"max_silence must be a duration such as 2h, or a count of slots, got {silence!r}"
        )
    if seconds is None:
        raise ValueError(f"max_silence {silence!r} needs the length of a slot; give --slot")
    return checks.integer(
        f"max_silence {silence!r}, in slots,", int(min(length / seconds + 1e-9, NEVER)), 1
    )


def _check_silence(rule: SendingRule, asked: Any) -> None:
    if asked is not None and rule.refill != "steady":
        raise ValueError("random refill cannot promise a longest silence; use --refill steady")
    if rule.longest < rule.period:
        raise ValueError(
            f"max_silence {asked!r} is {rule.longest:,} slots, but the budget allows an update "
            f"only every {rule.period:,}"
        )


def _check_readings(values: Floats, split: int) -> list[str]:
    """A device works in single precision."""
    size, spread = float(abs(values).max()), float(np.ptp(values[:split].clip(-LARGEST, LARGEST)))
    if not spread and size <= LARGEST:
        raise ValueError(
            "the log is constant in the part used for tuning, so there is nothing to learn"
        )
    if size > LARGEST or spread < 1e-20:
        raise ValueError(
            f"the readings must be within ±{LARGEST:g} and vary by 1e-20 or more, got {size:g} and "
            f"{spread:g}; see --missing, or use another unit"
        )
    rounding = abs(values - values.astype(np.float32)).mean()
    note = "The readings have more digits than a C float, which adds error; take off their offset."
    return [note] * bool(rounding > 0.01 * abs(np.diff(values)).mean())
