"""The Poisson equation of a Markov chain, with any number of closed classes (Puterman, 1994, 8.2).

    g = Pg,        g + h = c + Ph.

The gain g is the average cost from each state, and the bias h is the total cost above that. Each
closed class is given a *home* state, where h = 0. The rest is then one regular linear system: the
totals until a home is reached.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats

from ..dispatcher import solvers
from ..markov.graphs import closed_components, strong_components
from ..markov.matrices import Indices, Matrix, submatrix


class ClosedClasses:
    """A chain's closed classes: all of them, or those `among` some states.

    Attributes:
        labels: Each state's communicating class.
        is_closed: By state, whether that class is one of them.
        stationary: In each of them, a multiple of its stationary distribution.
        gains: By state, its class's average cost.
        is_home: The most visited state of each.
    """

    def __init__(self, matrix: Matrix, costs: Floats, among: Bools | None = None) -> None:
        self.labels = strong_components(matrix)
        self.is_closed = closed_components(matrix, self.labels)[self.labels]
        if among is not None:
            self.is_closed &= among
        start = self.is_closed / self.is_closed.sum()
        self.stationary = solvers.chain_solver().long_run(matrix, start)
        self.gains = class_means(costs, self.stationary, self.labels)
        self.is_home = self.is_closed & _is_most_visited(self.stationary, self.labels)


class GainAndBias(NamedTuple):
    """By state: g less a reference gain, and h."""

    gain: Floats
    bias: Floats


class Poisson:
    """The equation on the states `among`, which must lead to no others."""

    def __init__(self, matrix: Matrix, classes: ClosedClasses, among: Bools) -> None:
        self._matrix = matrix
        self._classes = classes
        self._away = away = np.flatnonzero(among & ~classes.is_home)
        self._factors = None
        if away.size:
            exits = (matrix @ classes.is_home.astype(np.float64))[away]
            self._factors = solvers.chain_solver().factors(submatrix(matrix, away, away), exits)

    def solve(self, costs: Floats, reference_gain: float) -> GainAndBias:
        """Counting from a reference keeps the digits of a difference between two gains."""
        gain = self.at_the_end(self._classes.gains - reference_gain)
        return GainAndBias(gain, self.until_home(costs - reference_gain - gain))

    def at_the_end(self, by_state: Floats) -> Floats:
        """From each state, the expected entry of the home that is reached."""
        at_homes = by_state * self._classes.is_home
        return at_homes + self.until_home(self._matrix @ at_homes)

    def until_home(self, by_state: Floats, trans: str = "N") -> Floats:
        """The expected total until a home is reached; or transposed, the visits from a start."""
        totals = np.zeros(by_state.size)
        if self._factors is not None and by_state[self._away].any():
            totals[self._away] = self._factors.solve(by_state[self._away], trans)
        return totals


def class_means(values: Floats, occupancy: Floats, labels: Indices) -> Floats:
    """For each state, the long-run mean of `values` in its class; 0 if that is never occupied."""
    masses = np.bincount(labels, occupancy)
    sums = np.bincount(labels, occupancy * values)
    means = np.divide(sums, masses, out=np.zeros(masses.size), where=masses > 0)
    return np.asarray(means[labels])


def _is_most_visited(occupancy: Floats, labels: Indices) -> Bools:
    """One state of each class."""
    order = np.lexsort((-occupancy, labels))
    _, firsts = np.unique(labels[order], return_index=True)
    is_chosen = np.zeros(occupancy.size, np.bool_)
    is_chosen[order[firsts]] = True
    return is_chosen
