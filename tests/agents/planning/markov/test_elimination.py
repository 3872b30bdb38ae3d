"""Each elimination against dense arithmetic, and the graph kernels against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

from token_agents.planning.markov import graph_kernels
from token_agents.planning.markov.elimination.minimum_degree import MinimumDegree
from token_agents.planning.markov.elimination.rounds import EliminationInRounds
from token_agents.planning.markov.matrices import without_loops


def random_flows(seed):
    """Some have hubs, and some have states with no neighbour."""
    rng = np.random.default_rng(seed)
    size = int(rng.choice([1, 2, 30, 300]))
    flows = rng.random((size, size)) * (rng.random((size, size)) < rng.uniform(0, 4) / size)
    flows[:, rng.integers(size, size=rng.integers(3))] = 0.1
    return sparse.csr_array(flows), rng


ELIMINATIONS = {
    "compiled": lambda flows, exits: MinimumDegree(flows).finish().factorise(flows.data, exits),
    "rounds": lambda flows, exits: EliminationInRounds(without_loops(flows), exits),
}


@pytest.mark.parametrize("name", ELIMINATIONS)
@given(seed=st.integers(0, 10**6))
def test_solutions(name, seed):
    flows, rng = random_flows(seed)
    exits, right_side = rng.uniform(0.01, 1, (2, flows.shape[0]))
    matrix = np.diag(flows.sum(axis=1) + exits) - flows.toarray()
    factors = ELIMINATIONS[name](flows, exits)
    assert factors.solve(right_side) == pytest.approx(np.linalg.solve(matrix, right_side))
    assert factors.solve(right_side, "T") == pytest.approx(np.linalg.solve(matrix.T, right_side))

    rare_exits = 1e-200 * exits
    assert ELIMINATIONS[name](flows, rare_exits).solve(rare_exits) == pytest.approx(1, rel=1e-12)


def test_an_ordering_stops_at_its_allowance_and_can_go_on():
    line = sparse.eye_array(50, k=1)
    plane = sparse.csr_array(sparse.kronsum(line, line))
    search = MinimumDegree(plane)
    assert search.within(1e5) is None
    assert 1e5 < search.cost < 1.01e5
    ordering = search.within(1e9)
    assert sorted(ordering.order) == list(range(2500))
    assert ordering.later.size < 2500 * 50 / 3  # a third of a banded ordering's fill


@given(st.integers(0, 10**6))
def test_graph_searches(seed):
    graph, rng = random_flows(seed)
    count, expected = csgraph.connected_components(graph, connection="strong")
    labels = graph_kernels.strong_components(graph)
    assert labels.max() + 1 == count == len(set(zip(labels, expected, strict=True)))

    sources = np.arange(graph.shape[0]) == rng.integers(graph.shape[0])
    distances = csgraph.shortest_path(graph, indices=sources.argmax())
    assert (graph_kernels.reachable(graph, sources) == np.isfinite(distances)).all()
