"""Add up a fleet's costs, plainly and with a control variate.

A sensor's *shaped* cost in a slot is  c + Ph − h,  its cost plus the expected change in its
relative value. Those changes average to zero under any schedule, so both costs have the same
long-run mean. With the h of the relaxed optimum, the shaped cost is the bound plus what each choice
loses at the price, and most of the luck is gone.
"""

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.compiled import kernel
from token_envs.fleets.model import Fleet
from token_envs.fleets.sampling import Copies

from ..caps import cap_flags, capped_fields
from ..model import HasCopies

# The columns of a copy's totals, and the rows of the sums by sensor. From `AT_CAP` on there is a
# row for each of the `cap_flags`.
PLAIN, SHAPED, UPDATES, AT_CAP = range(4)


class CostTotals:
    """A fleet's `CostCounter`. With no `shaped_costs` by cell and action, both costs are plain."""

    def __init__(self, fleet: Fleet, shaped_costs: Floats | None) -> None:
        self.fleet = fleet
        self._shaped_costs = np.zeros((0, 2)) if shaped_costs is None else shaped_costs
        # As in the fleet's tables, each kind's states are followed by its reset state.
        capped = capped_fields(fleet)
        flags = [np.pad(cap_flags(kind.system, capped), ((0, 1), (0, 0))) for kind in fleet.kinds]
        self._at_cap = np.concatenate(flags)

    def zeros(self, n_copies: int) -> tuple[Floats, Floats]:
        """Each copy's two total costs; and a sensor's two costs, updates and slots at the caps."""
        n_rows = AT_CAP + self._at_cap.shape[1]
        return np.zeros((n_copies, 2)), np.zeros((n_rows, self.fleet.layout.sensors.size))

    def count(
        self, copies: Copies, chosen: Bools, sums: Floats, cells: Ints | None = None
    ) -> Floats:
        """Add the slot that the chosen copies are about to take to `sums`, and return its costs."""
        if not self._shaped_costs.size:
            cells = copies.states  # they are not read, and the kinds may be too large to index
        elif cells is None:
            cells = self.fleet.layout.cells(copies.values)
        tables = copies.tables
        return _count(
            tables.cost,
            self._shaped_costs,
            self._at_cap,
            tables.shares,
            tables.kinds,
            copies.states,
            cells,
            copies.sent,
            chosen,
            sums,
        )

    def count_single(self, env: HasCopies, move: int, sums: Floats) -> Floats:
        (costs,) = self.count(env.copies, np.ones(1, np.bool_), sums)
        return np.asarray(costs)

    def count_batch(self, env: HasCopies, copies: Bools, moves: Ints, sums: Floats) -> Floats:
        return self.count(env.copies, copies, sums)[copies]


@kernel
def _count(
    cost: Floats,
    shaped_costs: Floats,
    at_cap: Bools,
    weights: Floats,
    kinds: Ints,
    states: Ints,
    cells: Ints,
    sent: Bools,
    chosen: Bools,
    sums: Floats,
) -> Floats:
    totals = np.zeros((chosen.size, 2))
    for copy in np.flatnonzero(chosen):
        for i, kind in enumerate(kinds):
            state = states[copy, i]
            action = int(sent[copy, i])
            plain = cost[2 * state + action]
            shaped = shaped_costs[cells[copy, i], action] if shaped_costs.size else plain
            totals[copy, PLAIN] += weights[kind] * plain
            totals[copy, SHAPED] += weights[kind] * shaped
            sums[PLAIN, i] += plain
            sums[SHAPED, i] += shaped
            sums[UPDATES, i] += action
            if at_cap[state, 0]:
                for flag in range(at_cap.shape[1]):
                    sums[AT_CAP + flag, i] += at_cap[state, flag]
    return totals
