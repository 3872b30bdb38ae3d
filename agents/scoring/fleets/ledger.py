"""Add up a fleet's slots, in two ways that have the same long-run mean.

A slot's *levelled* cost is its cost plus the expected change in the sensor's relative value. Those
changes average to zero under any schedule. With the values of the relaxed optimum, what is left is
the bound plus what each choice loses at the price, and most of the luck is gone.
"""

from typing import Any

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.compiled import kernel
from token_envs.fleets.model import Fleet
from token_envs.fleets.sampling import Copies

from ...planning.fleets.arms import at_cap


class Ledger:
    """With no `levelled` costs by cell and action, both ways are the plain one."""

    def __init__(self, fleet: Fleet, levelled: Floats | None) -> None:
        self.fleet, self._levelled = fleet, np.zeros((0, 2)) if levelled is None else levelled
        self._capped = np.concatenate([np.append(at_cap(k.system), False) for k in fleet.kinds])

    def zeros(self, copies: int) -> tuple[Floats, Floats]:
        """Each copy's two totals; and by sensor its two costs, updates and slots at the cap."""
        return np.zeros((copies, 2)), np.zeros((4, self.fleet.layout.sensors.size))

    def add(self, copies: Copies, chosen: Bools, sums: Floats, cells: Ints | None = None) -> Floats:
        """Add the slot that the chosen copies are about to take to `sums`, and give its totals."""
        if cells is None:
            cells = self.fleet.layout.cells(copies.values) if self._levelled.size else copies.states
        own = copies.tables
        tables = own.cost, self._levelled, own.shares, own.kinds, self._capped
        return _add(tables, (copies.states, cells, copies.sent), chosen, sums)


@kernel
def _add(tables: Any, now: Any, chosen: Bools, sums: Floats) -> Floats:
    cost, levelled, shares, kinds, capped = tables
    states, cells, sent = now
    totals = np.zeros((chosen.size, 2))
    for copy in np.flatnonzero(chosen):
        for i, kind in enumerate(kinds):
            state, action = states[copy, i], int(sent[copy, i])
            plain = cost[2 * state + action]
            even = levelled[cells[copy, i], action] if levelled.size else plain
            totals[copy, 0] += shares[kind] * plain
            totals[copy, 1] += shares[kind] * even
            sums[0, i] += plain
            sums[1, i] += even
            sums[2, i] += action
            sums[3, i] += capped[state]
    return totals
