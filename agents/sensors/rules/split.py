"""Split a log into the part that a rule is made on, and the part that it is tested on."""

from dataclasses import dataclass

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats

from ...support.errors import warn
from ..logs.log import Log
from ..logs.slots import Duration, Slotted, into_slots

MIN_PART = 50  # slots
MOSTLY_CUT = "Most of this log was cut"


@dataclass(frozen=True, eq=False)
class SplitLog:
    """One reading for each slot, with the outages cut out.

    Attributes:
        labels: The text states that `values` stand for, or None for numbers.
        seconds: A slot's length, if it is known.
        split: The number of slots in the first part.
        notes: What was done with gaps, missing values and the like.
    """

    name: str
    labels: tuple[str, ...] | None
    values: Floats
    seconds: float | None
    split: int
    notes: tuple[str, ...]

    @property
    def first_part(self) -> Floats:
        return self.values[: self.split]

    @property
    def held_out(self) -> Floats:
        return self.values[self.split :]


def split_log(log: Log, slot: Duration, holdout: float, max_gap: Duration) -> SplitLog:
    """Keep the share `holdout` of the slots, at the end, for the test.

    A reading that is held through an outage would count as one that the receiver has right. So
    those slots are cut out before the split.
    """
    if not 0 < checks.positive("holdout", holdout) < 1:
        raise ValueError(f"holdout must be a number between 0 and 1, got {holdout!r}")
    slotted = into_slots(log, slot, max_gap)
    values = slotted.values[~slotted.in_outage]
    notes = slotted.notes
    if slotted.in_outage.any():
        notes += (_outage_note(slotted),)

    split = round(values.size * (1 - holdout))
    if min(split, values.size - split) < MIN_PART:
        raise ValueError(
            f"the log is too short: its {values.size:,} slots leave {split:,} to fit and "
            f"{values.size - split:,} to test, and each part needs at least {MIN_PART}"
            + (". Outages were cut; see --slot and --max-gap" if slotted.outage_slots else "")
        )
    cut = 1 - values.size / (values.size + slotted.outage_slots + slotted.left_out)
    if cut > 0.5:
        doubt = (
            f"{MOSTLY_CUT}: {cut:.1%} of its time. The advice holds for the rest alone. If the "
            "sensor was working in that time, give a longer --slot, or --max-gap."
        )
        notes = (doubt, *notes)
        warn(doubt)
    return SplitLog(log.name, log.labels, values, slotted.seconds, split, notes)


def _outage_note(slotted: Slotted) -> str:
    in_outage = slotted.in_outage
    n_outages = np.count_nonzero(in_outage[1:] & ~in_outage[:-1])
    share = slotted.outage_slots / (slotted.outage_slots + np.count_nonzero(~in_outage))
    return (
        f"Outages: {n_outages:,}, of {slotted.outage_slots:,} slots in all ({share:.1%}). They are "
        "cut out, and count neither in the search nor in the results; --max-gap can keep them."
    )
