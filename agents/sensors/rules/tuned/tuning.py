"""Choose the rule of least error on the first part of a log, and test it on the rest."""

import itertools
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats

from ....support.progress import progress_bar
from ...logs.log import as_log
from ...logs.slots import Duration
from .. import runs
from ..pipeline import choose_and_test
from ..split import SplitLog, split_log
from . import zigbee
from .budget import Radio, budget_of, check_one_budget, check_silence, silence_in_slots
from .candidates import TunedCandidates, search_rules, smallest_budget
from .forecast import LARGEST, why_no_forecast
from .outcome import Tuning
from .platforms import Platforms
from .rule import VERSION, SendingRule
from .trials import METRICS, Trial

FEWEST_UPDATES = 3  # in the first part, at the lowest rate that `max_error` tries
BISECTION_STEPS = 10  # about; for the progress bar
LEAST_SPREAD = 1e-20
TOO_MANY_DIGITS = (
    "The readings have more digits than a C float, which adds error; take off their offset."
)


def tune(
    readings: Any,
    rate: float | str | None = None,
    *,
    metric: str = "mae",
    ack: bool = True,
    forecast: bool = False,
    max_error: float | None = None,
    max_silence: str | int | timedelta | None = None,
    airtime: str | None = None,
    duty_cycle: str | float | None = None,
    spreading_factor: int | None = None,
    payload: int | None = None,
    bandwidth: int = 125,
    region: str | None = None,
    dwell_time: bool = True,
    zigbee_attribute: str | None = None,
    zigbee_unit: float | None = None,
    p_s: float = 0.8,
    b_max: int = 5,
    refill: str = "steady",
    holdout: float = 0.5,
    slot: str | float | timedelta | None = None,
    max_gap: str | float | timedelta | None = None,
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
        forecast: Let the token rule send a forecast. Otherwise every rule sends only readings.
        max_error: Find the smallest budget with this error on the first part.
        max_silence: The longest time between two updates, such as "2h"; or a number of slots.
        airtime: A LoRaWAN budget, such as "30s/day". No such period passes it, bursts included.
        duty_cycle: Or one such as "1%", which holds in any hour.
        spreading_factor: For those two, from 7 to 12.
        payload: For those two, the application's bytes in an update.
        bandwidth: For those two, in kHz.
        region: For those two, the plan whose limits an update must keep, such as "US915". By
            default the report says where it would be illegal.
        dwell_time: False if the network lifts the 400 ms, as it may in "AS923" and "AU915".
        zigbee_attribute: Its kind: "temperature", "humidity", "pressure", "co2" or "pm25". Or its
            type, such as "uint16" or "float". The report says which was assumed.
        zigbee_unit: What 1 in that attribute is, in the readings' unit. With no kind it is 0.01,
            or 1 if the readings would then not fit.
        p_s: Probability that an update is delivered.
        b_max: The greatest burst of updates.
        refill: "steady", which keeps the budget in every window, or "random".
        holdout: The share of the log, at its end, that is kept for the test.
        slot: A duration such as "5min", or "row". By default, the usual interval between rows.
        max_gap: A longer step between two readings is an outage, and is cut out. By default, the
            log's own pace decides.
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
    check_one_budget(rate=rate, max_error=max_error, airtime=airtime, duty_cycle=duty_cycle)
    checks.choice("metric", metric, METRICS)
    checks.integer("seed", seed, 0)
    if forecast not in (True, False):
        raise ValueError(f"forecast must be True or False, got {forecast!r}")
    zigbee.check_options(zigbee_attribute, zigbee_unit)
    log = _numeric_log(readings, slot, holdout, max_gap)

    radio = Radio(airtime, duty_cycle, spreading_factor, payload, bandwidth, region, dwell_time)
    budget = budget_of(rate, radio, b_max, refill, ack, log.seconds)
    base = SendingRule(
        kind="periodic",
        rate=budget.rate,
        b_max=budget.b_max,
        refill=refill,
        ack=ack,
        p_s=p_s,
        longest=silence_in_slots(max_silence, log.seconds),
        name=log.name,
        slot_seconds=log.seconds,
        version=VERSION,
        forecast_share=0.0,
    )
    check_silence(base, max_silence)
    no_forecast = why_no_forecast(log.first_part)
    send_forecast = forecast and no_forecast is None

    n_searches = 1 if max_error is None else BISECTION_STEPS
    with progress_bar("tuning", n_searches, progress) as show_progress:
        searches = itertools.count(1)

        def search(rate: float) -> TunedCandidates:
            rule = replace(base, rate=rate)
            found = search_rules(log.first_part, rule, budget, send_forecast, metric, seed)
            show_progress(next(searches))
            return found

        if max_error is None:
            candidates = search(budget.rate)
        else:
            checks.positive("max_error", max_error)
            lowest_rate = max(FEWEST_UPDATES / log.split, 1 / base.longest)
            candidates = smallest_budget(search, max_error, lowest_rate)

    test = Trial(log.held_out, p_s, metric, [seed, 2], runs.REPORTING)
    outcome = choose_and_test(log, candidates, test.replay)

    token = outcome.rules["token"]
    token_errors = {token.sends: outcome.replay["token"].error}
    if no_forecast is None:
        other = candidates.token_search.best_rule(not send_forecast)
        token_errors[other.sends] = test.error(other)

    band = candidates.reporting
    platforms = Platforms(test, token, budget.even_rate or token.bucket.rate)
    attribute = zigbee.attribute_for(
        zigbee_attribute, zigbee_unit, log.name, log.first_part, band.change
    )
    chosen_error = outcome.replay["chosen"].error
    return Tuning(
        **vars(outcome),
        platforms=platforms.all(band, attribute),
        periodic_updates=test.periodic_updates(outcome.rules["periodic"], chosen_error),
        metric=metric,
        max_error=max_error,
        token_errors=token_errors,
        no_forecast=no_forecast,
    )


def _numeric_log(readings: Any, slot: Duration, holdout: float, max_gap: Duration) -> SplitLog:
    """The log, if its readings are numbers that a device can work with in single precision."""
    whole = as_log(readings)
    if whole.labels is not None:
        raise ValueError(
            f"tune needs numbers, but the log holds text such as {whole.labels[:1]}; use fit"
        )
    log = split_log(whole, slot, holdout, max_gap)

    size = float(abs(log.values).max())
    spread = float(np.ptp(log.first_part.clip(-LARGEST, LARGEST)))
    if not spread and size <= LARGEST:
        raise ValueError(
            "the log is constant in the part used for tuning, so there is nothing to learn"
        )
    if size > LARGEST or spread < LEAST_SPREAD:
        raise ValueError(
            f"the readings must be within ±{LARGEST:g} and vary by {LEAST_SPREAD:g} or more, got "
            f"{size:g} and {spread:g}; see --missing, or use another unit"
        )
    if _rounding_matters(log.values):
        return replace(log, notes=(*log.notes, TOO_MANY_DIGITS))
    return log


def _rounding_matters(values: Floats) -> bool:
    """Whether single precision loses over a hundredth of the mean step."""
    rounding = abs(values - values.astype(np.float32)).mean()
    return bool(rounding > 0.01 * abs(np.diff(values)).mean())
