"""The rules that `tune` chooses between, for a given budget or for a given error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from token_envs.arrays import Floats

from .. import runs
from ..pipeline import Candidates, Standing
from .budget import SendingBudget
from .deadbands import tune_deadband
from .forecast import floor_and_ceiling
from .rule import Reporting, SendingRule
from .search import TokenSearch
from .trials import Trial

AS_GOOD = 0.02  # a smaller gain is not worth giving up the simplicity of periodic sending
# The search sees this many slots of a long log, or enough for this many updates.
SEARCH_SLOTS = 80_000
SEARCH_UPDATES = 1000
STRETCHES = 8
SEAM_SHARE = 0.05  # of the movement between updates; larger seams are closed
RATE_STEP = 1.03  # to which the smallest budget is found


@dataclass(frozen=True, eq=False)
class TunedCandidates(Candidates[SendingRule]):
    """The candidates, and what the report needs beside them.

    Attributes:
        reporting: The deadband for Zigbee and LwM2M.
        token_search: It can give the token rule that sends the other kind of value.
    """

    reporting: Reporting
    token_search: TokenSearch


def search_rules(
    readings: Floats,
    base: SendingRule,
    budget: SendingBudget,
    send_forecast: bool,
    metric: str,
    seed: int,
) -> TunedCandidates:
    """Tune each kind of rule on an excerpt, and score it on all the readings.

    `base` is a periodic rule with the budget, the channel and the longest silence.
    """
    excerpt = Trial(_excerpt(readings, base.rate), base.p_s, metric, [seed, 0], runs.SEARCHING)
    deadband = tune_deadband(excerpt, base, budget.even_rate)
    token_search = TokenSearch(excerpt, base, floor_and_ceiling(readings))
    periodic = replace(
        base, rate=budget.even_rate or base.rate, refill="steady", b_max=max(base.b_max, 2)
    )
    found = periodic, deadband.rule, token_search.best_rule(send_forecast)
    rules = {rule.kind: replace(rule, esphome=deadband.esphome) for rule in found}

    trial = Trial(readings, base.p_s, metric, [seed, 1], runs.REPORTING)
    scores = {}
    blocks = {}
    for name, rule in rules.items():
        result = trial.run(rule)
        scores[name] = Standing(trial.measure(result.errors), result.updates)
        blocks[name] = trial.blocks(result.errors)

    # A deadband hardly varies between runs, so one lucky slot could make it seem the best.
    favourite = "token"
    if runs.surely_below(blocks["deadband"], blocks["token"]):
        favourite = "deadband"
    return TunedCandidates(
        rules=rules,
        scores=scores,
        favourite=favourite,
        margin=AS_GOOD,
        bucket=base.bucket,
        rate=base.rate,
        notes=budget.notes,
        reporting=deadband.reporting,
        token_search=token_search,
    )


def smallest_budget(
    search: Callable[[float], TunedCandidates], max_error: float, lowest_rate: float
) -> TunedCandidates:
    """Bisect the rate. The error falls with it, if not quite steadily."""

    def error(candidates: TunedCandidates) -> float:
        return candidates.scores[candidates.chosen].cost

    high = 1.0
    best = search(high)
    if error(best) > max_error:
        raise ValueError(
            f"max_error {max_error:g} is out of reach: with an update in every slot, losses still "
            f"leave an error of {error(best):.4g}"
        )
    low = _exact_rate(lowest_rate)
    candidates = search(low)
    if error(candidates) <= max_error:
        return candidates

    while high > RATE_STEP * low:
        middle = math.sqrt(low * high)
        candidates = search(_exact_rate(middle))
        if error(candidates) <= max_error:
            high = middle
            best = candidates
        else:
            low = middle
    return best


def _exact_rate(rate: float) -> float:
    """The next rate up that a steady bucket keeps without rounding: 1/n, or else n/200."""
    if rate < 0.03:
        return 1 / math.floor(1 / rate + 1e-9)
    return math.ceil(200 * rate) / 200


def _excerpt(readings: Floats, rate: float) -> Floats:
    """Stretches from all over a long log."""
    length = max(SEARCH_SLOTS, math.ceil(SEARCH_UPDATES / rate)) // STRETCHES
    if readings.size <= length * STRETCHES:
        return readings
    starts = np.linspace(0, readings.size - length, STRETCHES).astype(np.int64)
    stretches: Floats = readings[starts[:, None] + np.arange(length)]

    # A log that drifts is joined up, so that its seams are not taken for jumps.
    seams = np.append(0, stretches[:-1, -1] - stretches[1:, 0])
    movement = abs(np.diff(stretches[:, :: math.ceil(1 / rate)])).sum()
    if abs(seams).sum() > SEAM_SHARE * movement:
        stretches += seams.cumsum()[:, None]
    if not np.ptp(stretches):
        return readings
    return stretches.ravel()
