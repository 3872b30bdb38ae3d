"""Choose between Krylov steps and elimination, by counting the work of each.

Krylov steps go first. Each time that their number has doubled, the minimum degree ordering is taken
as far as an elimination of like cost. If it gets to the end, elimination is the cheaper. So neither
costs much more than the better would have alone, and no fill is paid for before it is known.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from token_envs.arrays import Floats

from ...markov.elimination.gth import Ordering
from ...markov.elimination.minimum_degree import MAX_COST, MinimumDegree
from ...markov.matrices import Matrix
from .bicgstab import bicgstab
from .gauss_seidel import PreconditionedSystem

FIRST_LOOK = 60  # steps
# A step costs about 8 multiplications of elimination for each entry. Elimination is allowed three
# times as much, since it is exact and its factors serve again.
ALLOWANCE_PER_ENTRY = 24
# Krylov steps are given up if, after so many, doubling their number did not halve the residual.
PATIENCE = 900


@dataclass
class Record:
    """What earlier chains of the same MDP have shown about elimination.

    Attributes:
        won_at: Its cost, if it was the cheaper.
        lost_at: An allowance that it passed.
    """

    won_at: float | None = None
    lost_at: float = 0.0


class Race:
    """The race on one chain, whose `flows` have no loops.

    Attributes:
        ordering: Set once elimination has won.
        allowance: What an elimination may cost so far.
    """

    def __init__(self, flows: Matrix, record: Record | None = None) -> None:
        self.flows = flows
        self.ordering: Ordering | None = None
        self.allowance = 0.0
        self._record = record or Record()
        self._steps = 0
        self._next_look = FIRST_LOOK
        if np.diff(flows.indptr).max() <= 1:  # certain moves make trees and cycles, with no fill
            self.try_ordering(MAX_COST)
        elif self._record.won_at is not None:
            self.try_ordering(2 * self._record.won_at)

    @np.errstate(all="ignore")
    def iterate(
        self, system: PreconditionedSystem, right_side: Floats, accuracy: float
    ) -> Floats | None:
        """A solution of this relative accuracy. None if elimination has won, or steps stall."""
        goal = accuracy * float(np.linalg.norm(right_side))
        y = np.zeros(right_side.size)
        residual = right_side
        earlier_error = math.inf
        while self.ordering is None:
            # BiCGSTAB's own residual drifts from the true one, so it starts again from that.
            error = float(np.linalg.norm(residual))
            if error <= goal < math.inf:
                return system.solution(y)
            if not error < earlier_error / 2:
                break
            earlier_error = error
            y += self._run(system, residual, goal / 2)
            residual = right_side - system.apply(y)
        return None

    def try_ordering(self, allowance: float) -> None:
        """Let elimination win if it costs no more than this."""
        self.allowance = max(self.allowance, allowance)
        if allowance <= 2 * self._record.lost_at:
            return
        self.ordering = self.search.within(allowance)
        if self.ordering is None:
            self._record.won_at = None
            self._record.lost_at = allowance
        else:
            self._record.won_at = self.ordering.cost
            self._record.lost_at = 0.0

    @cached_property
    def search(self) -> MinimumDegree:
        """The search for an ordering, as far as it has come."""
        return MinimumDegree(self.flows)

    def _run(self, system: PreconditionedSystem, right_side: Floats, goal: float) -> Floats:
        """One run of BiCGSTAB."""
        solution = np.zeros(right_side.size)
        least_error = math.inf
        error_at_last_look = math.inf
        for solution, error in bicgstab(system.apply, right_side):  # noqa: B007
            least_error = min(least_error, error)
            self._steps += 1
            if error <= goal:
                break
            if self._steps >= self._next_look:
                self._next_look *= 2
                self.try_ordering(ALLOWANCE_PER_ENTRY * self._steps * (self.flows.nnz + 1))
                has_stalled = self._steps > PATIENCE and not least_error < error_at_last_look / 2
                if self.ordering is not None or has_stalled:
                    break
                error_at_last_look = least_error
        return solution
