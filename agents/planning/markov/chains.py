"""The long-run behaviour of a Markov chain, by graph search and elimination.

The share of time spent in each state exists for every finite chain, periodic or not. It is
each closed class's stationary distribution, weighted by the probability of ending up there.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from token_envs.arrays import Bools, Floats, Ints

from ..errors import SolverError
from .elimination import Elimination, checked_lu, dominant_lu, factorise, outflow, without_loops

ACCURACY = 1e-10
GLANCE = 30


def reachable(graph: Any, sources: Bools) -> Bools:
    """The nodes to which a sparse graph leads from any of the sources."""
    size, first = graph.shape[0], np.flatnonzero(sources)
    if first.size > 1:  # one more node leads to them all
        targets = np.concatenate([graph.indices, first])
        rows = np.ones(targets.size), targets, np.append(graph.indptr, targets.size)
        graph, first = sparse.csr_array(rows, (size + 1, size + 1)), np.array([size])
    seen = np.zeros(size + 1, np.bool_)
    seen[breadth_first_order(graph, first[0], return_predecessors=False)] = True
    return seen[:size]


def classes(graph: Any, sources: Bools) -> tuple[Ints, Bools]:
    """Each state's class, and the recurrent states that the sources reach."""
    count, labels = connected_components(graph, connection="strong")
    origins, closed = np.repeat(labels, np.diff(graph.indptr)), np.ones(count, np.bool_)
    closed[origins[origins != labels[graph.indices]]] = False
    recurrent = closed[labels]
    return labels, recurrent if closed.sum() == 1 else recurrent & reachable(graph, sources)


def long_run(chain: Any, start: Floats) -> Floats:
    """The share of time that a chain spends in each state, from the distribution `start`."""
    labels, recurrent = classes(chain, start > 0)
    member_of = np.unique(labels[recurrent], return_inverse=True)[1]
    weights: Any = np.ones(1)
    if member_of.any():
        entries = start + passing_visits(chain, start, recurrent) @ chain
        weights = np.bincount(member_of, entries[recurrent])
    shares = np.zeros(start.size)
    shares[recurrent] = stationary(chain[recurrent][:, recurrent], member_of) * weights[member_of]
    if not abs(shares.sum() - 1) < 1e-6:
        raise SolverError(
            "the policy takes over 1e280 slots to settle, which is too long for its long-run "
            "averages to be computed"
        )
    return np.asarray(shares / shares.sum())


def passing_visits(chain: Any, start: Floats, recurrent: Bools) -> Floats:
    """The expected visits to each state before the chain enters a closed class."""
    visits, passing = np.zeros(start.size), reachable(chain, start > 0) & ~recurrent
    if passing.any():
        rows = chain[passing]
        factors = factorise(rows[:, passing], rows @ (1.0 * recurrent), ACCURACY)
        visits[passing] = factors.solve(start[passing], trans="T")
    return visits


def stationary(chain: Any, member_of: Ints) -> Floats:
    """The stationary distribution of each closed class.

    It is in proportion to the visits between two returns to a home state. LU can count those if
    home is often visited. A few slots point such a state out, or else a billion do. Failing that,
    it is the visits of a chain that leaks so slowly that its start no longer matters.
    """
    flows, size, backwards = without_loops(chain), member_of.size, chain.T

    def shares(visits: Floats) -> Floats:
        return np.asarray(visits / np.bincount(member_of, visits)[member_of])

    rough = np.ones(size)
    for _ in range(GLANCE):
        rough += backwards @ rough
    for further in (False, True):
        if further:
            rough = dominant_lu(outflow(flows, np.full(size, 1e-9))).solve(rough, trans="T")
        home, away, exits = _from_home(flows, member_of, rough)
        if factors := checked_lu(away, exits, ACCURACY):
            return shares(factors.solve(home @ flows, trans="T") + home)
    solve = Elimination(flows, np.full(size, 1e-290)).solve
    one, other = (shares(solve(start, trans="T")) for start in (np.ones(size), home))
    return one if abs(one - other).sum() < 1e-9 else np.full(size, np.nan)


def _from_home(flows: Any, member_of: Ints, visits: Floats) -> tuple[Floats, Any, Floats]:
    """Ones at each class's most visited state; the flows that avoid those; and the exits."""
    home, away = np.zeros(visits.size), flows.copy()
    home[np.lexsort((visits, member_of))[np.cumsum(np.bincount(member_of)) - 1]] = 1
    away.data *= 1 - home[flows.indices]
    return home, away, flows @ home + home
