"""How many runs of the lossy channel a replay makes, and how sure its result is."""

from typing import NamedTuple

from token_envs.arrays import Floats

from ...scoring.estimates import t_interval

BLOCKS = 20  # stretches of a log, whose spread gives a result's confidence interval


class ReplayEffort(NamedTuple):
    """A replay makes runs of about `slots` slots in all, within these limits on their number."""

    slots: int
    fewest_runs: int
    most_runs: int

    def runs(self, slots_per_run: int) -> int:
        return min(max(self.slots // slots_per_run, self.fewest_runs), self.most_runs)


SEARCHING = ReplayEffort(slots=300_000, fewest_runs=2, most_runs=64)
REPORTING = ReplayEffort(slots=2_500_000, fewest_runs=4, most_runs=200)


def surely_below(blocks: Floats, others: Floats) -> bool:
    """Whether one rule beats another over the same stretches, at 95% confidence."""
    lower_bound, _ = t_interval(others - blocks)
    return lower_bound > 0
