"""Choose a sending rule on the first part of a log, and test it on the rest."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.arrays import Ints
from token_envs.replay import Link

from ....policies.base import check_size
from ....support.files import plain
from ....support.progress import progress_bar
from ...logs.log import as_log
from ...logs.units import share_of_slots
from ..pipeline import Candidates, Standing, choose_and_test
from ..split import SplitLog, split_log
from .candidates import AS_GOOD, Rule, fit_rules, remarks
from .levels import Levels, into_levels
from .outcome import Fit
from .replaying import Replay, replay_log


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
    max_gap: str | float | timedelta | None = None,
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
        max_gap: A longer step between two readings is an outage, and is cut out. By default, the
            log's own pace decides.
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
    if levels is not None and edges is not None:
        raise ValueError("give levels or edges, not both")
    log = split_log(as_log(readings), slot, holdout, max_gap)
    link = Link(share_of_slots(rate, log.seconds), p_s, b_max, refill, delta_max)
    check_size(link.layout().size)
    cut = into_levels(log, levels, edges)

    candidates = _search(cut.series[: log.split], cut.n_levels, link, seed, progress)
    rules = {name: _with_origin(rule, name, log, cut) for name, rule in candidates.rules.items()}

    def replay(rule: Rule) -> Replay:
        numbers = None if log.labels else log.held_out
        held_out = cut.series[log.split :]
        return replay_log(rule.policy, rule.link, held_out, seed, rule._has_phase, numbers)

    outcome = choose_and_test(log, replace(candidates, rules=rules), replay)
    return Fit(**vars(outcome), link=link, levels=cut.series)


def _search(
    levels: Ints, n_levels: int, link: Link, seed: int, progress: bool | None
) -> Candidates[Rule]:
    """Score the candidates by two-fold cross-validation, and then fit each to all the levels."""
    first, second = np.array_split(levels, 2)
    folds = []
    with progress_bar("fitting", 3, progress) as show_progress:
        for taught, tested in ((first, second), (second, first)):
            folds.append(_validate(taught, tested, n_levels, link, seed))
            show_progress(len(folds))
        rules = fit_rules(levels, n_levels, link)

    scores = {}
    for name in rules:
        cost, updates = np.mean([fold[name] for fold in folds], axis=0).tolist()
        scores[name] = Standing(cost, updates)
    return Candidates(
        rules=rules,
        scores=scores,
        favourite=_favourite(folds),
        margin=AS_GOOD,
        bucket=link.bucket,
        rate=link.alpha,
        notes=remarks(levels, n_levels, link),
    )


def _validate(
    taught: Ints, tested: Ints, n_levels: int, link: Link, seed: int
) -> dict[str, Standing]:
    scores = {}
    for name, rule in fit_rules(taught, n_levels, link, rough=True).items():
        replay = replay_log(rule.policy, rule.link, tested, seed, rule._has_phase)
        scores[name] = Standing(replay.cost, replay.updates)
    return scores


def _favourite(folds: list[dict[str, Standing]]) -> str:
    """The AoII rule has one parameter and seldom overfits, so a rival must win in every fold."""
    favourite = "aoii"
    for rival in ("on_change", "markov"):
        if all(rival in fold and fold[rival].cost < fold[favourite].cost for fold in folds):
            favourite = rival
    return favourite


def _with_origin(rule: Rule, name: str, log: SplitLog, cut: Levels) -> Rule:
    """The rule, with what its policy needs to be saved and exported."""
    sensor = {
        "name": log.name,
        "edges": cut.edges,
        "labels": log.labels,
        "slot_seconds": log.seconds,
    }
    origin = {
        "env_id": None,
        "parameters": vars(rule.link),
        "rates": [rule.link.bucket.rate],
        "sensor": sensor,
        "rule": name,
        "reports_failure": True,  # its C header sends nothing for a missing reading
    }
    return replace(rule, policy=replace(rule.policy, origin=plain(origin)))
