"""The long-run behaviour of a Markov chain, by graph search and sparse LU.

The share of time spent in each state exists for every finite chain, periodic or not. It is
each closed class's stationary distribution, weighted by the probability of ending up there.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from token_envs.arrays import Bools, Floats, Ints

from ...support.limits import SolverError
from .mdp import reachable


def classes(graph: Any, sources: Bools) -> tuple[Ints, Bools, Bools]:
    """Each state's class, then the recurrent and the transient states that the sources reach."""
    count, labels = connected_components(graph, connection="strong")
    origins = np.repeat(labels, np.diff(graph.indptr))
    leaky = np.zeros(count, np.bool_)
    leaky[origins[origins != labels[graph.indices]]] = True
    seen = reachable(graph, sources)
    return labels, seen & ~leaky[labels], seen & leaky[labels]


def long_run(chain: Any, start: Floats) -> Floats:
    """The share of time that a chain spends in each state, from the distribution `start`."""
    labels, recurrent, transient = classes(chain, start > 0)
    _, first, member_of = np.unique(labels[recurrent], return_index=True, return_inverse=True)
    weights: Any = np.ones(1)
    if first.size > 1:
        weights = np.bincount(member_of, _absorbed(chain, start, transient)[recurrent])
        if abs(weights.sum() - 1) > 1e-6:
            raise SolverError(
                f"the policy has {first.size} recurrent classes, and takes too long to enter them "
                "for the probability of each to be computed"
            )

    # In each class, one balance equation gives way to the class's total weight.
    size = member_of.size
    totals = sparse.csc_array((np.ones(size), (np.arange(size), first[member_of])), (size, size))
    balance = _outflow(chain, recurrent) + totals
    right = np.zeros(size)
    right[first] = weights / weights.sum()
    shares = np.zeros(start.size)
    shares[recurrent] = splu(balance.tocsc()).solve(right, trans="T").clip(0)
    return np.asarray(shares / shares.sum())


def dominant_lu(matrix: Any) -> Any:
    """LU of a diagonally dominant matrix, which needs no pivoting and so stays sparse."""
    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options)


def _absorbed(chain: Any, start: Floats, transient: Bools) -> Floats:
    """At each recurrent state, the probability that it is the first one visited."""
    if not transient.any():
        return start
    visits = splu(_outflow(chain, transient).tocsc()).solve(start[transient], trans="T")
    return np.asarray(start + visits @ chain[transient])


def _outflow(chain: Any, states: Bools) -> Any:
    """I − P on some states. The diagonal is summed from the exits, since 1 − p would cancel."""
    exits = chain - sparse.diags_array(chain.diagonal())
    return (sparse.diags_array(exits.sum(axis=1)) - exits).tocsr()[states][:, states]
