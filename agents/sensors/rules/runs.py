"""How many runs of the lossy channel a replay makes, and how sure its result is."""

from typing import NamedTuple

from token_envs.arrays import Floats

from ...scoring.estimates import t_interval

MIN_RUNS = 4
BLOCKS = 20  # stretches of a log, whose spread gives a result's confidence interval


class Effort(NamedTuple):
    """A replay makes up to `most_runs` runs, of about `slots` slots in all."""

    slots: int
    most_runs: int

    def runs(self, slots_per_run: int) -> int:
        return min(max(self.slots // slots_per_run, MIN_RUNS), self.most_runs)


SEARCHING = Effort(slots=500_000, most_runs=64)
REPORTING = Effort(slots=2_500_000, most_runs=200)


def surely_below(blocks: Floats, others: Floats) -> bool:
    """Whether one rule beats another over the same stretches, at 95% confidence."""
    lower_bound, _ = t_interval(others - blocks)
    return lower_bound > 0
