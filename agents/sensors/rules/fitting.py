"""Choose a sending rule on the first part of a log, and test it on the rest."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.arrays import Ints
from token_envs.replay import MAX_LEVELS, Link

from ...policies.limits import check_size
from ...support.files import plain
from ...support.progress import progress_bar
from ..logs.log import as_log
from ..logs.slots import into_slots
from ..logs.units import share_of_slots
from .candidates import fit_rules, markov_fits, stay_chance
from .levels import given_edges, quantile_edges
from .outcome import AS_GOOD, Fit
from .parts import budget_notes, check_holdout, first_part
from .replaying import replay_log


def fit(
    readings: Any,
    rate: float | str,
    *,
    levels: int | None = None,
    edges: Sequence[float] | None = None,
    p_s: float = 0.8,
    b_max: int = 5,
    delta_max: int = 60,
    refill: str = "steady",
    holdout: float = 0.5,
    slot: str | float | timedelta | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Find the sending rule that leaves the receiver with a wrong level for the least time.

    For the least error in the readings' own units, use `tune`.

    Args:
        readings: Numbers or text states: an array, a pandas Series, or a `read_log` result.
        rate: The budget: a share of slots such as 0.1, or words such as "6/hour".
        levels: Cut numbers into this many equally common levels; 6 by default.
        edges: Or cut them here.
        p_s: Probability that an update is delivered.
        b_max: The greatest burst of updates.
        delta_max: The age at which counting stops.
        refill: "steady", which keeps the budget in every window, or "random".
        holdout: The share of the log, at its end, that is kept for the test.
        slot: A duration such as "5min", or "row". By default, the usual interval between rows.
        seed: The seed of the simulated losses.
        progress: Show a progress bar. By default, only in a terminal.

    Returns:
        The `chosen` rule and its `policy`, every candidate in `rules`, their held-out results in
            `replay`, and the `verdict`. Printing it gives the report.

    Raises:
        ValueError: If an argument is out of range, or the log is constant, too short or too long.

    Examples:
        >>> import numpy as np
        >>> from token_agents import fit
        >>> readings = np.random.default_rng(0).normal(size=1000).cumsum()
        >>> result = fit(readings, rate=0.1, levels=3, delta_max=10)
        >>> result.replay["chosen"].rate <= 0.1
        True
    """
    checks.integer("seed", seed, 0)
    check_holdout(holdout)
    if levels is not None and edges is not None:
        raise ValueError("give levels or edges, not both")
    log = as_log(readings)
    slotted = into_slots(log, slot)
    link = Link(share_of_slots(rate, slotted.seconds), p_s, b_max, refill, delta_max)
    check_size(link.layout().size)
    values, notes = slotted.values, list(slotted.notes)
    split = first_part(values.size, holdout)

    if log.labels is None:
        cuts = (
            quantile_edges(values[:split], 6 if levels is None else levels)
            if edges is None
            else given_edges(edges)
        )
        series, count = np.searchsorted(cuts, values, side="right"), cuts.size + 1
    elif edges is not None:
        raise ValueError(f"edges need numbers, but the log holds text such as {log.labels[0]!r}")
    else:
        cuts, series, count = None, values.astype(np.int64), len(log.labels)
        if count > MAX_LEVELS:
            raise ValueError(
                f"the log has {count:,} different text states, such as {log.labels[0]!r}; the "
                f"limit is {MAX_LEVELS}. Is it the right --column?"
            )
    if np.ptp(series[:split]) == 0:
        where = "" if np.ptp(series) == 0 else " in the part used for fitting"
        raise ValueError(
            f"the log is constant{where}: it stays at one level, so there is nothing to learn"
        )

    with progress_bar("fitting", 3, progress) as report:
        first, second = np.array_split(series[:split], 2)
        scores = []
        for taught, tested in ((first, second), (second, first)):
            scores.append(_validate(taught, tested, count, link, seed))
            report(len(scores))
        rules = fit_rules(series[:split], count, link)
    validation = {name: (scores[0][name] + scores[1][name]) / 2 for name in rules}
    chosen = _choose(scores)

    sensor = {
        "name": log.name,
        "edges": cuts,
        "labels": log.labels,
        "slot_seconds": slotted.seconds,
    }
    for name, rule in rules.items():
        origin = {"env_id": None, "parameters": vars(rule.link), "rates": [rule.link.bucket.rate]}
        rules[name] = replace(
            rule,
            policy=replace(rule.policy, origin=plain(origin | {"sensor": sensor, "rule": name})),
        )
    numbers = None if log.labels else values[split:]
    replays = {
        name: replay_log(rule.policy, rule.link, series[split:], seed, name == "periodic", numbers)
        for name, rule in rules.items()
    }
    notes += _remarks(series[:split], count, link)
    notes += budget_notes(link.bucket, link.alpha, values.size - split)
    return Fit(
        chosen,
        rules,
        {"chosen": replays[chosen], **replays},
        validation,
        link,
        values,
        series,
        split,
        tuple(notes),
    )


def _validate(taught: Ints, tested: Ints, count: int, link: Link, seed: int) -> dict[str, float]:
    return {
        name: replay_log(rule.policy, rule.link, tested, seed, name == "periodic").cost
        for name, rule in fit_rules(taught, count, link, rough=True).items()
    }


def _choose(folds: list[dict[str, float]]) -> str:
    """The AoII rule has one parameter and seldom overfits, so a rival must win in every fold."""
    chosen = "aoii"
    for rival in ("on_change", "markov"):
        if all(fold.get(rival, np.inf) < fold[chosen] for fold in folds):
            chosen = rival
    ours, periodic = (sum(fold[name] for fold in folds) for name in (chosen, "periodic"))
    return chosen if ours < (1 - AS_GOOD) * periodic else "periodic"


def _remarks(levels: Ints, count: int, link: Link) -> list[str]:
    remarks = {
        "The level is no likelier to stay than to change, so an update is soon out of date.": (
            stay_chance(levels, count) <= 1.01 / count
        ),
        "The Markov fit would be too large, and was left out; fewer levels, or a lower b_max or "
        "delta_max, bring it back.": not markov_fits(link, count),
    }
    return [remark for remark, holds in remarks.items() if holds]
