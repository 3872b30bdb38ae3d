"""The long-run behaviour of a Markov chain.

The share of time spent in each state exists for every finite chain, periodic or not. It is each
closed class's stationary distribution, weighted by the probability of ending up in that class.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats

from ..errors import SolverError
from .elimination.factors import Factors, checked_lu, factorise, has_little_fill, unchecked_lu
from .graphs import Parts, closed_components, reachable, strong_components
from .matrices import Indices, Matrix, csr, is_large, stacked, submatrix, without_loops

ACCURACY = 1e-10
GLANCE = 30  # slots
# So rare an exit makes I − P regular, and changes nothing that happens within 1e280 slots.
LEAST_EXIT = 1e-290
MOST_DISAGREEMENT = 1e-9


class StoppingCriterion(NamedTuple):
    """When an iteration for the stationary distribution may stop.

    Attributes:
        accuracy: Relative, in the linear system.
        weights: By state, those of the error's norm. It must be well within what is promised of a
            cost, plus `tolerance`.
    """

    accuracy: float
    weights: Floats
    tolerance: float = 0.0

    def allowed_error(self, occupancy: Floats) -> float:
        """In the weighted sum of the occupancy."""
        total = float((occupancy * self.weights).sum())
        return self.tolerance + max(min(2e-8 * total, 2e-7), 1e-9 * total)

    def is_met(self, errors: Floats, occupancy: Floats, n_classes: int) -> bool:
        """Whether the differences between two solutions are small enough."""
        if not errors.sum() <= n_classes * min(10 * self.accuracy, MOST_DISAGREEMENT):
            return False
        return bool((errors * self.weights).sum() <= self.allowed_error(occupancy) / 10)

    def flattened(self, shape: tuple[int, ...]) -> "StoppingCriterion":
        """With one weight for each state of that shape, and a last one for a restart."""
        return self._replace(weights=np.append(np.broadcast_to(self.weights, shape), 0))


PRECISE = StoppingCriterion(accuracy=1e-11, weights=np.ones(1))


def two_starts(classes: Parts) -> tuple[Floats, Floats]:
    """Two distributions in each class: one spread out at random, and one in a single state.

    An iteration that has missed a slow way between two sets of states still shows where it began,
    so its ends from these two differ.
    """
    spread_out = np.random.default_rng(0).uniform(0.5, 1.5, classes.sizes.sum())
    in_one_state = np.zeros(spread_out.size)
    in_one_state[classes.starts] = 1
    return classes.normalised(spread_out), in_one_state


class Classes(NamedTuple):
    """A chain's communicating classes."""

    labels: Indices  # by state
    is_recurrent: Bools  # by state: in a closed class that the start leads to


def classes_of(graph: Matrix, is_start: Bools) -> Classes:
    """Each state's class, and the recurrent states that the start leads to."""
    labels = strong_components(graph)
    is_closed = closed_components(graph, labels)
    is_recurrent = is_closed[labels]
    if is_closed.sum() > 1:
        is_recurrent &= reachable(graph, is_start)
    return Classes(labels, is_recurrent)


class ChainSolver:
    """Solves a chain's linear systems by elimination. `fast/selection.py` tries iteration first."""

    def long_run(self, chain: Matrix, start: Floats, restart: float = 0.0) -> Floats:
        """The share of time in each state, from the distribution `start`."""
        if restart:
            with_restart = self.long_run(_with_restart(chain, start, restart), np.append(start, 0))
            return np.asarray(with_restart[:-1] / with_restart[:-1].sum())

        labels, is_recurrent = classes_of(chain, start > 0)
        states = np.flatnonzero(is_recurrent)
        states = states[np.argsort(labels[states], kind="stable")]
        sizes = np.bincount(labels[states])
        classes = Parts(sizes[sizes > 0])

        probabilities = np.ones(1)  # of ending up in each class
        if classes.count > 1:
            arrivals = start + self.transient_visits(chain, start, is_recurrent) @ chain
            probabilities = classes.sum(arrivals[states])
        if classes.count > 1 or not is_recurrent.all():
            chain = submatrix(chain, states, states)

        occupancy = np.zeros(start.size)
        occupancy[states] = self.stationary(chain, classes, states) * classes.spread(probabilities)
        if not abs(occupancy.sum() - 1) < 1e-6:
            raise SolverError(
                "the policy takes over 1e280 slots to settle, which is too long for its long-run "
                "averages to be computed"
            )
        return np.asarray(occupancy / occupancy.sum())

    def transient_visits(self, chain: Matrix, start: Floats, is_recurrent: Bools) -> Floats:
        """The expected visits to each state before the chain enters a closed class."""
        visits = np.zeros(start.size)
        states = np.flatnonzero(reachable(chain, start > 0) & ~is_recurrent)
        if states.size:
            exits = (chain @ is_recurrent.astype(np.float64))[states]
            visits[states] = self.visits(submatrix(chain, states, states), exits, start[states])
        return visits

    def visits(self, flows: Matrix, exits: Floats, start: Floats) -> Floats:
        """The solution v of v (I − P) = start."""
        return np.maximum(self.factors(flows, exits).solve(start, trans="T"), 0)

    def factors(self, flows: Matrix, exits: Floats) -> Factors:
        """Something that solves with I − P, for states that are all left in the end."""
        return factorise(flows, exits, ACCURACY)

    def stationary(self, chain: Matrix, classes: Parts, states: Indices) -> Floats:
        """The solution μ of μP = μ that sums to 1 in each closed class, or NaN if it is lost.

        `states` holds the numbers that the states have in the whole chain.
        """
        if not is_large(states.size):
            distribution = _stationary_by_lu(chain, classes)
            if distribution is not None:
                return distribution
        factors = factorise(chain, np.full(states.size, LEAST_EXIT), accuracy=0.0)
        return stationary_from(factors, classes)


def stationary_from(factors: Factors, classes: Parts) -> Floats:
    """μ from factors with exits of `LEAST_EXIT`: the visits of a run that has forgotten its start.

    Two starts are tried, and NaN means that they did not agree.
    """
    everywhere = np.ones(classes.sizes.sum())
    first_states = np.zeros(everywhere.size)
    first_states[classes.starts] = 1
    with np.errstate(all="ignore"):
        one = classes.normalised(factors.solve(everywhere, trans="T"))
        other = classes.normalised(factors.solve(first_states, trans="T"))
    if not abs(one - other).sum() < 1e-9:
        return np.full(one.size, np.nan)
    return one


def _stationary_by_lu(chain: Matrix, classes: Parts) -> Floats | None:
    """μ is in proportion to the visits between two returns to a home state.

    LU can count those if home is often visited. A few slots point such a state out, or else a
    billion do.
    """
    flows = without_loops(chain)
    if not has_little_fill(flows):
        return None
    backwards = chain.T
    visits = np.ones(chain.shape[0])
    for _ in range(GLANCE):
        visits += backwards @ visits
    distribution = _stationary_from_home(flows, classes, visits)
    if distribution is not None:
        return distribution
    visits = unchecked_lu(flows, np.full(visits.size, 1e-9)).solve(visits, trans="T")
    return _stationary_from_home(flows, classes, visits)


def _stationary_from_home(flows: Matrix, classes: Parts, rough_visits: Floats) -> Floats | None:
    class_numbers = np.repeat(np.arange(classes.count), classes.sizes)
    by_visits = np.lexsort((rough_visits, class_numbers))
    home = np.zeros(rough_visits.size)
    home[by_visits[classes.starts + classes.sizes - 1]] = 1

    away_from_home = flows.copy()
    away_from_home.data *= 1 - home[flows.indices]
    factors = checked_lu(away_from_home, flows @ home + home, ACCURACY)
    if factors is None:
        return None
    return classes.normalised(factors.solve(home @ flows, trans="T") + home)


def _with_restart(chain: Matrix, start: Floats, restart: float) -> Matrix:
    """The chain with one more state, through which every restart passes."""
    n_states = start.size
    data = np.insert(chain.data, chain.indptr[1:], restart)
    indices = np.insert(chain.indices, chain.indptr[1:], n_states)
    old_rows = csr(data, indices, chain.indptr + np.arange(n_states + 1), n_states + 1)
    starts = np.flatnonzero(start)
    new_row = csr(start[starts], starts, np.array([0, starts.size]), n_states + 1)
    return stacked([old_rows, new_row])
