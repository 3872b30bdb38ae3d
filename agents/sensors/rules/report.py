"""The report that `tune` and `fit` print: the log, the budget, a table of rules, and a verdict."""

from collections.abc import Sequence
from typing import NamedTuple

from token_envs.arrays import Floats
from token_envs.printing import printable

from ...support.text import aligned
from ..logs.units import spoken
from .pipeline import ReplayT, RuleResults, RuleT, Standing
from .runs import surely_below
from .split import MOSTLY_CUT

SECONDS_PER_DAY = 86_400


class ResultsTable(NamedTuple):
    """The held-out results: a row of cells for each rule, by name."""

    title: str
    headings: list[str]
    rows: dict[str, list[str]]


class Tested(NamedTuple):
    """A rule's score on the held-out part, and its cost in each stretch of that."""

    score: Standing
    blocks: Floats


def report(
    outcome: RuleResults[RuleT, ReplayT],
    rate: float,
    seconds: float | None,
    setting: Sequence[str],
    table: ResultsTable,
    paragraphs: Sequence[str],
) -> str:
    """`setting` has more lines about what was asked for, and `paragraphs` follow the table."""
    rows = [["rule", *table.headings]]
    for name, cells in table.rows.items():
        label = f"{name} (chosen)" if name == outcome.chosen else name
        rows.append([label, *cells])

    doubts = [note for note in outcome.notes if note.startswith(MOSTLY_CUT)]
    opening = [
        *doubts,
        _describe_parts(outcome.values.size, outcome.split, seconds),
        _describe_budget(rate, seconds),
        *setting,
        *(note for note in outcome.notes if note not in doubts),
    ]
    results = [table.title, *aligned(rows)]
    return printable("\n\n".join(["\n".join(opening), "\n".join(results), *paragraphs]))


def against_periodic(chosen: str, cost: str, ours: Tested, periodic: Tested, margin: float) -> str:
    """How the rule named `chosen` did on the held-out part, by the measure named `cost`."""
    if chosen == "periodic":
        return "Periodic sending is as good as any rule on the first part of this log: keep it."

    if ours.score.beats(periodic.score, margin):
        cut = 1 - ours.score.cost / periodic.score.cost
        claim = f"The {chosen} rule cuts the {cost} by {cut:.0%} against periodic sending"
        if surely_below(ours.blocks, periodic.blocks):
            return f"{claim}."
        return f"{claim}, but the held-out part is too short or uneven to be sure of it."

    costs = f"{periodic.score.cost:.3g} against {ours.score.cost:.3g}"
    if ours.score.matches_for_less(periodic.score, margin):
        return (
            f"The {chosen} rule is as good as periodic sending, with {ours.score.updates:,.0f} "
            f"updates in place of {periodic.score.updates:,.0f}."
        )
    return (
        f"Periodic sending is as good or better on the held-out part ({costs}), although "
        f"{chosen} won on the first part."
    )


def start_of_stretch(series: Floats, length: int) -> int:
    """Where a plot of `length` slots starts, so that it shows the series' first change."""
    first_change = int((series != series[0]).argmax())
    return max(min(first_change - length // 4, series.size - length), 0)


def _describe_parts(slots: int, split: int, seconds: float | None) -> str:
    length = f" of {spoken(seconds)}" if seconds else ""
    return f"{slots:,} slots{length}: {split:,} to fit, {slots - split:,} held out."


def _describe_budget(rate: float, seconds: float | None) -> str:
    daily = f" ({rate * SECONDS_PER_DAY / seconds:.4g} a day)" if seconds else ""
    return f"Budget: {rate:.6g} updates per slot{daily}."
