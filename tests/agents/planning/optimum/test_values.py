"""Distributions, values and discounting."""

import copy
import dataclasses
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import discounted_values, wide_env
from references import AOI, AOII, HARQ, POWER, TWO_RATE
from support import rounded

from token_agents import SolverError, baseline, evaluate, solve, to_matrices
from token_agents.planning.markov import matrices
from token_envs import System
from token_envs.env import TokenEnv


def test_the_age_under_constant_sending_is_geometric():
    score = evaluate(gym.make(AOI, p_s=0.5, alpha=1, b_max=None), lambda _: 1)
    age = score.distribution()
    assert age.probabilities[:50] == pytest.approx(0.5 ** age.values[:50], rel=1e-9, abs=0)
    assert (age.mean, age.tail(40)) == pytest.approx((2, 0.5**40), rel=1e-9, abs=0)
    assert [age.quantile(q) for q in (0, 0.5, 0.51, 0.75, 0.99, 1)] == [1, 1, 2, 2, 7, 60]
    with pytest.raises(ValueError, match="unknown field 'agee'"):
        score.distribution("agee")


@pytest.mark.parametrize("b_max", [5, 20])
def test_distributions_agree_with_the_averages(b_max):
    best = solve(gym.make(TWO_RATE, b_max=b_max))
    assert best.distribution("age").mean == pytest.approx(best.cost, abs=1e-8)
    assert best.distribution("age").tail(19) == pytest.approx(best.at_cap, abs=1e-8)
    assert best.distribution("request").probabilities == pytest.approx([0.8, 0.2])
    # A greedy sender holds a token just when one came in the slot before.
    env = gym.make(AOII, b_max=b_max)
    tokens = evaluate(env, baseline("greedy", env)).distribution("tokens")
    assert (tokens.tail(0), tokens.quantile(1)) == (pytest.approx(0.1), 1)


def test_a_score_is_still_plain_data():
    env = gym.make(POWER)
    score = evaluate(env, baseline("uniform", env))
    assert json.dumps(vars(score)) == json.dumps(dataclasses.asdict(score))
    for twin in (pickle.loads(pickle.dumps(score)), copy.deepcopy(score)):
        assert twin.distribution().mean == pytest.approx(twin.cost)


@pytest.mark.parametrize(
    ("env_id", "b_max"), [(AOII, 5), (HARQ, 5), (POWER, 50), (TWO_RATE, None), (POWER, None)]
)
def test_values_solve_the_bellman_equation(env_id, b_max):
    env = gym.make(env_id, b_max=b_max)
    best, data = solve(env), to_matrices(env)
    assert best.action_values.shape == best.policy.probabilities.shape
    assert best.values.shape == env.unwrapped.layout.shape
    costs = data.costs + (0 if b_max else np.tensordot(best.multipliers, data.excess, 1))
    expected = costs - best.cost + np.transpose([p @ best.values.ravel() for p in data.transitions])
    found = best.action_values.reshape(expected.shape)
    assert found == pytest.approx(np.where(data.masks, expected, np.inf), abs=1e-6)


def chain(moves, cost):
    system = System(
        fields={"x": range(len(cost))},
        transition=lambda state, action: moves[state.x][action],
        cost=cost,
        start=0,
        budgets=[],
    )
    return TokenEnv(system)


def test_values_have_mean_zero_and_are_not_invented():
    swing = [[{1: 1}] * 2, [{0: 1}] * 2, [{2: 1}] * 2]
    values = solve(chain(swing, [0, 2, 9])).values
    assert values == pytest.approx([-0.5, 0.5, np.nan], nan_ok=True)
    trap = chain([[{0: 1}, {1: 1}], [{1: 1}] * 2], [1, 5])
    with pytest.raises(SolverError, match="relative values"):
        _ = solve(trap).values
    assert solve(trap, discount=0.5).values == pytest.approx([2, 10])


@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.9]), st.sampled_from([0, 3000]))
def test_discounting_against_value_iteration(seed, discount, small):
    env = wide_env(seed)
    worth, start = discounted_values(env, discount), to_matrices(env).start
    expected = pytest.approx((1 - discount) * start @ worth.min(axis=1), abs=1e-7)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrices, "LARGE", small)
        for method in ("rvia", "lp", "auto"):
            best = solve(env, method, discount=discount)
            assert best.cost == expected
        score = evaluate(env, best.policy, discount=discount)
        assert (score.cost, score.optimum, score.gap) == (expected, expected, 0)
        assert best.action_values.reshape(worth.shape) == pytest.approx(worth, abs=1e-6)


@pytest.mark.parametrize("b_max", [20, None])
def test_a_discount_near_one_is_the_average(b_max):
    env = gym.make(TWO_RATE, b_max=b_max)
    average, patient = solve(env), solve(env, discount=1 - 1e-8)
    assert patient.cost == pytest.approx(average.cost, abs=1e-4)
    assert solve(env, discount=1).cost == rounded(average.cost)
    assert evaluate(env, patient.policy, discount=1 - 1e-8).gap == pytest.approx(0, abs=1e-7)


def test_never_updating_has_a_geometric_discounted_age():
    score = evaluate(gym.make(AOI, b_max=60), lambda _: 0, discount=0.5)
    assert (score.cost, score.distribution().tail(3)) == pytest.approx((2, 1 / 8))


@pytest.mark.parametrize("discount", [0, 1.1, "high"])
def test_a_bad_discount(discount):
    with pytest.raises(ValueError, match="discount must be"):
        evaluate(gym.make(AOI), lambda _: 0, discount=discount)


def test_the_command_says_what_a_discount_loses(cli):
    _, out, _ = cli("solve", AOII, "--discount", 0.9, "--json")
    env = gym.make(AOII)
    gap = evaluate(env, solve(env, discount=0.9).policy).gap
    assert json.loads(out)["average"]["gap"] == pytest.approx(gap)
    assert gap > 0.01
