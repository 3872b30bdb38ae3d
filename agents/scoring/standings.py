"""Policies side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from token_envs.printing import printable

from ..policies.base import BasePolicy
from ..support.caveats import Caveats, Footnotes
from ..support.text import aligned, with_interval


@dataclass(frozen=True, eq=False)
class Row:
    """One policy's results. They are exact unless there is an `interval`.

    Attributes:
        name: The policy's name in the table.
        cost: Its average cost.
        gap: Its gap to the optimum of the environment as it was given, or to a large fleet's bound.
        rates: What it spends per slot under each budget. In a fleet, each sensor's updates.
        steps: A learner's training steps.
        seconds: The time spent training or solving.
        curve: A learner's (steps, gap) pairs.
        policy: The policy of a learner, or the optimal one.
        overspend: The largest share by which a rate passes its budget, or 0.
        interval: The 95% interval of a cost that was sampled.
        cause: The largest cause of a learner's gap, as `explain` gives it. A fleet has none.
        caveats: Each way in which these numbers answer a narrower question than was asked.
    """

    name: str
    cost: float
    gap: float
    rates: tuple[float, ...]
    steps: int | None = None
    seconds: float | None = None
    curve: tuple[tuple[int, float], ...] = ()
    policy: BasePolicy | None = None
    overspend: float = 0.0
    interval: tuple[float, float] | None = None
    cause: str | None = None
    caveats: Caveats = ()


@dataclass(frozen=True, eq=False)
class Comparison:
    """Policies side by side. Printing it gives a table.

    Attributes:
        title: The id and its parameters.
        rows: One per policy, the optimum first.
        notes: What the buckets cost, and what was skipped.
        gap_to: "optimum", or "bound" with a hidden field, or for a fleet too large to solve.
    """

    title: str
    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    gap_to: str = "optimum"

    _rates_title: ClassVar[str] = "update rates"

    def __str__(self) -> str:
        gap_title = "gap" if self.gap_to == "optimum" else "gap to bound"
        table = [["policy", "cost", gap_title, self._rates_title, "steps", "seconds"]]
        for row in self.rows:
            rates = " ".join(f"{rate:.4f}" for rate in self._shown_rates(row))
            steps = "" if row.steps is None else f"{row.steps:,}"
            seconds = "" if row.seconds is None else f"{row.seconds:.2f}"
            cost = with_interval(row.cost, row.interval)
            table.append([row.name, cost, f"{row.gap:z.2%}", rates, steps, seconds])
        if not any(len(self._shown_rates(row)) for row in self.rows):
            table = [cells[:3] + cells[4:] for cells in table]
        if any(row.cause for row in self.rows):
            causes = ["largest cause", *(row.cause or "" for row in self.rows)]
            table = [[*cells, cause] for cells, cause in zip(table, causes, strict=True)]
        header, *lines = aligned(table)
        footnotes = Footnotes()
        lines = footnotes.beside(lines, [row.caveats for row in self.rows], len(header))
        return printable("\n".join([self.title, header, *lines, *self.notes, *footnotes.lines]))

    def _shown_rates(self, row: Row) -> Sequence[float]:
        return row.rates
