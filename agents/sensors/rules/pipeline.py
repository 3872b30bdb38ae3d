"""The steps that `tune` and `fit` share: split, search, choose, replay, report.

    split_log  →  a search of the first part, for `Candidates`  →  choose_and_test  →  report

The two differ in their candidates and in their cost, so each brings its own search and replay.
The held-out part has no say in the choice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from token_envs.arrays import Floats
from token_envs.buckets import Bucket

from .split import SplitLog

MANY_TIMES = 2  # as many updates as another rule sends, for the same result, is waste
FEW_UPDATES = 10

RuleT = TypeVar("RuleT")
ReplayT = TypeVar("ReplayT")


class Standing(NamedTuple):
    """A rule's cost per slot, and the updates that it sent for that."""

    cost: float
    updates: float

    def beats(self, other: "Standing", margin: float) -> bool:
        """Whether its cost is lower by more than the share `margin`."""
        return self.cost < (1 - margin) * other.cost

    def matches_for_less(self, other: "Standing", margin: float) -> bool:
        """Whether it has about the other's cost, or less, with far fewer updates."""
        return not other.beats(self, margin) and MANY_TIMES * self.updates < other.updates


@dataclass(frozen=True, eq=False)
class Candidates(Generic[RuleT]):
    """What a search found on the first part.

    Attributes:
        rules: By name. One is "periodic".
        favourite: The rule that the search would set against periodic sending.
        margin: Costs that differ by less than this share count as the same.
        bucket: The budget of the other rules.
        rate: The rate that was asked for, which `bucket` may have rounded down.
        notes: For the report.
    """

    rules: dict[str, RuleT]
    scores: dict[str, Standing]
    favourite: str
    margin: float
    bucket: Bucket
    rate: float
    notes: tuple[str, ...]

    @property
    def chosen(self) -> str:
        """The favourite if it beats periodic sending, unless another matches it for far less."""
        best = "periodic"
        if self.scores[self.favourite].beats(self.scores["periodic"], self.margin):
            best = self.favourite
        frugal = [
            name
            for name, score in self.scores.items()
            if score.matches_for_less(self.scores[best], self.margin)
        ]
        return min(frugal, key=lambda name: self.scores[name].cost, default=best)


@dataclass(frozen=True, eq=False, repr=False)
class RuleResults(Generic[RuleT, ReplayT]):
    """What `Tuning` and `Fit` have in common."""

    chosen: str
    rules: dict[str, RuleT]
    replay: dict[str, ReplayT]
    validation: dict[str, float]
    values: Floats
    split: int
    notes: tuple[str, ...]


def choose_and_test(
    log: SplitLog, candidates: Candidates[RuleT], replay: Callable[[RuleT], ReplayT]
) -> RuleResults[RuleT, ReplayT]:
    """Choose among the candidates, and `replay` each on the held-out part."""
    chosen = candidates.chosen
    replays = {name: replay(rule) for name, rule in candidates.rules.items()}
    budget_notes = _budget_notes(candidates.bucket, candidates.rate, log.held_out.size)
    return RuleResults(
        chosen=chosen,
        rules=candidates.rules,
        replay={"chosen": replays[chosen], **replays},
        validation={name: score.cost for name, score in candidates.scores.items()},
        values=log.values,
        split=log.split,
        notes=(*log.notes, *candidates.notes, *budget_notes),
    )


def _budget_notes(bucket: Bucket, rate: float, held_out_slots: int) -> list[str]:
    notes = []
    if bucket.rounds_down(rate):
        notes.append(f"The rate {rate:.6g} was rounded down to {bucket.increment}/{bucket.unit}.")
    if held_out_slots * rate < FEW_UPDATES:
        notes.append(
            f"The budget allows under {FEW_UPDATES} updates in the held-out part; a longer log "
            "would say more."
        )
    return notes
