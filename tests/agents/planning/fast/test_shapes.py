"""MDPs with no age to sweep: each route of "auto" is taken where it suits, and is right."""

import numpy as np
import pytest
import shapes
from scipy import sparse
from scipy.sparse.linalg import spsolve
from shapes import env_of, value_iteration

from token_agents import Policy, SolverError, evaluate, solve, solve_constrained
from token_agents.planning.markov.elimination import gth, minimum_degree
from token_envs import Budget


@pytest.fixture
def no_elimination(monkeypatch):
    monkeypatch.delattr(gth.Ordering, "factorise")


def check(problem, discount=1.0):
    env = env_of(*problem)
    expected = pytest.approx(value_iteration(*problem, discount=discount), abs=2e-8)
    best = solve(env, discount=discount)
    assert (best.cost, best.lower_bound) == (expected, expected)
    assert evaluate(env, best.policy, discount=discount).cost == expected
    return env, best


@pytest.mark.usefixtures("no_elimination")
@pytest.mark.parametrize("discount", [1, 0.9])
@pytest.mark.parametrize(
    "problem",
    [shapes.well_connected(5000), shapes.sticky(4000, 0.97), shapes.grid(8, 8, 8, 8)],
    ids=["random", "sticky", "grid"],
)
def test_well_connected_models_are_never_eliminated(problem, discount):
    env, best = check(problem, discount)
    cost = env.model.system.cost
    shares = best.distribution("s").probabilities
    assert (shares @ (cost * best.policy.probabilities).sum(axis=1)) == pytest.approx(best.cost)
    gain = best.cost if discount == 1 else 0
    after = np.transpose([matrix @ best.values for matrix in problem[0]])
    is_known = np.isfinite(best.values) & np.isfinite(after).all(axis=1)
    expected = (cost - gain + discount * after)[is_known]
    assert best.action_values[is_known] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("discount", [1, 0.99])
@pytest.mark.parametrize("problem", [shapes.grid(60, 60), shapes.maze(60)], ids=["plane", "maze"])
def test_flat_models(problem, discount):
    if discount == 1 and problem[1][-1] < 0:  # walled-in cells have another gain
        steps = sparse.csgraph.shortest_path(sum(problem[0]), unweighted=True, indices=0)[-1]
        assert solve(env_of(*problem)).cost == pytest.approx((steps - 60) / (steps + 1))
    else:
        check(problem, discount)


@pytest.mark.parametrize("name", ["Taxi", "FrozenLake", "CliffWalking"])
def test_gymnasiums_tables(name):
    check(shapes.toy_text(name), discount=0.99)


def test_a_slow_line_goes_to_elimination():
    size = 20_000
    walk = shapes.matrix_of(np.clip(np.arange(size)[:, None] + [-1, 1], 0, size - 1), 0.5)
    score = evaluate(env_of([walk, walk], np.arange(size)), lambda _: 0)
    assert score.cost == pytest.approx((size - 1) / 2, rel=1e-9)
    assert score.distribution("s").probabilities == pytest.approx(1 / size, rel=1e-8)


@pytest.mark.parametrize("size", [300, pytest.param(1600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("rare", [1e-4, 1e-9, 1e-14])
def test_a_rare_way_between_two_worlds_is_not_missed(size, rare):
    env = env_of(*shapes.two_worlds(size, there=rare, back=3 * rare))
    score = evaluate(env, Policy(env.layout, np.zeros(2 * size)))
    assert (score.cost, score.optimum) == pytest.approx((0.25, 0.25), abs=1e-7)
    assert score.distribution("s").tail(size - 1) == pytest.approx(0.25, abs=1e-7)


def test_an_elimination_that_cannot_be_afforded_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(minimum_degree, "MAX_COST", 1e7)
    monkeypatch.delattr(gth.Ordering, "factorise")
    env = env_of(*shapes.two_worlds(2000, 1e-30, 3e-30), budgets=[Budget(0.5)], b_max=None)
    with pytest.raises(SolverError, match="too well connected for elimination"):
        evaluate(env, Policy(env.layout, np.zeros(4000)))


@pytest.mark.usefixtures("no_elimination")
def test_two_traps_beyond_a_well_connected_region():
    size = 4000
    (matrix,), _ = shapes.well_connected(size, actions=1)
    exits = np.random.default_rng(0).uniform(0, 0.01, (size, 2))
    inner = sparse.diags_array(1 - exits.sum(axis=1)) @ matrix
    chain = sparse.block_array([[inner, sparse.csr_array(exits)], [None, sparse.eye_array(2)]])
    chance = np.zeros(size)
    for _ in range(5000):
        chance = exits[:, 1] + inner @ chance
    env = env_of([chain, chain], np.append(np.zeros(size + 1), 1))
    best = solve(env)
    assert (best.cost, best.distribution("s").tail(size)) == pytest.approx([chance[0]] * 2)


@pytest.mark.usefixtures("no_elimination")
def test_budgets_on_a_well_connected_model():
    problem = shapes.well_connected(3500, actions=2)
    env = env_of(*problem, budgets=[Budget(0.1)], b_max=2)
    bound = solve_constrained(env)
    (multiplier,) = bound.multipliers
    priced = value_iteration(problem[0], problem[1] + multiplier * np.array([-0.1, 0.9]))
    assert (bound.cost, *bound.rates) == pytest.approx((priced, 0.1), abs=1e-7)
    best = solve(env)
    assert bound.cost < best.cost == pytest.approx(solve(env, "rvia").cost, abs=1e-7)
    assert evaluate(env, best.policy).rates == pytest.approx(best.rates, abs=1e-7)


@pytest.mark.parametrize("method", ["rvia", "policy_iteration"])
def test_the_plain_methods_are_not_held_up_by_elimination(method, no_elimination):
    problem = shapes.well_connected(5000)
    assert solve(env_of(*problem), method).cost == pytest.approx(value_iteration(*problem))


def test_rates_on_a_grid_against_a_direct_solve():
    matrices, cost = shapes.grid(15, 15, 15)
    env = env_of(matrices, cost, budgets=[Budget(1)], b_max=None)
    actions = np.random.default_rng(0).integers(3, size=len(cost))
    chain = sum(sparse.diags_array(1.0 * (actions == a)) @ m for a, m in enumerate(matrices))
    balance = (sparse.eye_array(len(cost)) - chain.T).tocsc()
    shares = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    shares /= shares.sum()
    score = evaluate(env, Policy(env.layout, actions))
    assert (score.cost, *score.rates) == pytest.approx((shares @ cost, shares @ (actions > 0)))
