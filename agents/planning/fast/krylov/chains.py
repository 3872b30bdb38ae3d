"""The stationary distribution and the transient systems of a large chain of any shape.

A small residual proves little where a chain is slow to leave some set of states. So each answer by
iteration is checked in another way, and one that fails goes to elimination.
"""

import numpy as np

from token_envs.arrays import Floats

from ...markov.elimination.factors import Factors
from ...markov.graphs import Parts
from ...markov.long_run import LEAST_EXIT, StoppingCriterion, stationary_from, two_starts
from ...markov.matrices import Matrix, without_loops
from .gauss_seidel import PreconditionedSystem
from .race import Race
from .residuals import net_inflow

ROUND_ACCURACY = 1e-6
MAX_ROUNDS = 5
TRANSIENT_ACCURACY = 1e-14  # of a residual, beside its solution
MAX_ERROR = 1e-8  # of such a solution, beside its size


def stationary(chain: Matrix, classes: Parts, criterion: StoppingCriterion) -> Floats:
    """Solve μP = μ in each class from two starts, and refine both until they agree."""
    flows = _sorted_flows(chain)
    race = Race(flows)
    no_exits = np.zeros(flows.shape[0])
    system = PreconditionedSystem(flows, no_exits, transposed=True, parts=classes)

    def refined(occupancy: Floats) -> Floats | None:
        step = race.iterate(system, net_inflow(flows, occupancy), ROUND_ACCURACY)
        return None if step is None else occupancy + step

    one: Floats | None
    other: Floats | None
    one, other = two_starts(classes)
    for number in range(MAX_ROUNDS):
        one = refined(one)
        other = refined(other)
        if one is None or other is None:
            break
        if number > 0 and criterion.is_met(abs(one - other), one, classes.count):
            return classes.normalised(np.maximum(one, 0))

    ordering = race.ordering or race.search.finish()
    return stationary_from(ordering.factorise(flows.data, no_exits + LEAST_EXIT), classes)


class TransientSystem:
    """The `Factors` of I − P for states that are all left in the end.

    The error of a solution is at most its residual times the longest expected time to leave. That
    time is found first, and if it is too long then elimination is used.

    Attributes:
        accuracy: Relative, of each solution. It is None for elimination, which loses nothing.
    """

    def __init__(self, flows: Matrix, exits: Floats) -> None:
        self._flows = _sorted_flows(flows)
        self._exits = exits
        self._race = Race(self._flows)
        self._factors: Factors | None = None
        self.accuracy: float | None = None

        # With a residual under 1/2 in every state, the true times are at most twice these.
        system = PreconditionedSystem(self._flows, exits)
        times = self._race.iterate(system, np.ones(exits.size), 0.5 / np.sqrt(exits.size))
        if times is not None and 2 * times.max() * TRANSIENT_ACCURACY <= MAX_ERROR:
            self.accuracy = 2 * float(times.max()) * TRANSIENT_ACCURACY

    def solve(self, right_side: Floats, trans: str = "N") -> Floats:
        """Solve the system, or with `trans="T"` its transpose."""
        if self.accuracy is not None and self._factors is None:
            solution = self._iterate(right_side, transposed=trans == "T")
            if solution is not None:
                return solution
        if self._factors is None:
            ordering = self._race.ordering or self._race.search.finish()
            self._factors = ordering.factorise(self._flows.data, self._exits)
        return self._factors.solve(right_side, trans)

    def _iterate(self, right_side: Floats, transposed: bool) -> Floats | None:
        system = PreconditionedSystem(self._flows, self._exits, transposed=transposed)
        norm = 1 if transposed else np.inf
        solution = np.zeros(right_side.size)
        residual = right_side
        for _ in range(MAX_ROUNDS):
            step = self._race.iterate(system, residual, ROUND_ACCURACY)
            if step is None:
                break
            solution += step
            residual = right_side - system.times(solution)
            goal = TRANSIENT_ACCURACY * np.linalg.norm(solution, norm)
            if np.linalg.norm(residual, norm) <= goal:
                return solution
        return None


def _sorted_flows(chain: Matrix) -> Matrix:
    flows = without_loops(chain)
    flows.sort_indices()
    return flows
