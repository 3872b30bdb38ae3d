"""Systems with more than two actions, and budgets that charge by the action."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import multichain_optimum, wide_env
from references import HARQ, POWER
from support import may_fall_back, naive_cost, successors

from token_agents import (
    Policy,
    SolverError,
    baseline,
    evaluate,
    simulate,
    smallest_bucket,
    solve,
    solve_constrained,
    to_matrices,
)
from token_agents.planning.markov import matrices
from token_envs import Budget, System
from token_envs.env import TokenEnv

seeds = st.integers(0, 10**6)


@given(seeds)
def test_matrices_are_the_model(seed):
    env = wide_env(seed)
    data = to_matrices(env)
    states = list(map(tuple, data.observations.tolist()))
    for state in np.random.default_rng(0).integers(len(states), size=20):
        for action, matrix in enumerate(data.transitions):
            (expected, cost), row = successors(env.model, states[state], action), matrix[[state]]
            found = {states[to]: chance for to, chance in zip(row.indices, row.data, strict=True)}
            assert (found, data.costs[state, action]) == (pytest.approx(expected), cost)


def check_planners(seed):
    env = wide_env(seed)
    costs = [solve(env, method).cost for method in ("policy_iteration", "rvia", "lp")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrices, "LARGE", 0)
        costs += [(best := solve(env)).cost, evaluate(env, best.policy).cost]
    assert costs == pytest.approx([multichain_optimum(env)] * 5, abs=1e-6)


def check_real_spends(seed):
    env = wide_env(seed, b_max=None)
    expected, budgets = multichain_optimum(env), len(env.model.system.budgets)
    if expected == np.inf:
        with pytest.raises(ValueError, match="no policy can meet the budget"):
            solve(env)
        return
    for method in ("lp", "policy_iteration", ["threshold", "triangle_bisection"][budgets - 1]):
        try:
            with warnings.catch_warnings(action="ignore"):
                best = solve_constrained(env, method)
        except SolverError as error:
            if seed % 2 or "no stationary policy" not in str(error):
                raise
            return
        score = evaluate(env, best.policy)
        assert (score.cost, score.feasible) == (pytest.approx(expected, abs=1e-5), True)


@pytest.mark.parametrize("check", [check_planners, check_real_spends])
@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 400), marks=pytest.mark.slow)])
@may_fall_back
def test_against_the_multichain_program(check, seeds):
    for seed in seeds:
        check(seed)


@given(seeds)
def test_any_policy_is_scored_and_sampled(seed):
    env = wide_env(2 * seed + 1)
    layout = env.layout
    policy = Policy(
        layout, np.random.default_rng(0).dirichlet([1] * len(layout.actions), layout.size)
    )
    score = evaluate(env, policy)
    if layout.size < 150:
        assert score.cost == pytest.approx(naive_cost(env.model, policy.table), abs=1e-8)
    sampled = simulate(env, policy, 3000, 40, seed, confidence=0.99999)
    assert sampled.interval[0] <= score.cost <= sampled.interval[1]


@pytest.mark.parametrize(("env_id", "parameters"), [(HARQ, {}), (POWER, {"alpha": 1.5})])
def test_large_buckets_take_the_fast_path_to_the_bound(env_id, parameters, monkeypatch):
    env = gym.make(env_id, b_max=400, **parameters)
    bound = solve_constrained(env).cost
    monkeypatch.delattr("token_agents.planning.markov.mdp.Mdp.explicit")
    assert solve(env).cost == pytest.approx(bound, rel=2e-4)


def test_sizing_starts_from_the_dearest_action():
    assert smallest_bucket(gym.make(POWER), within=10).b_max == 3
    found = smallest_bucket(gym.make(POWER), within=0.03)
    assert found.gap <= 0.03 < solve(gym.make(POWER, b_max=found.b_max - 1)).cost / found.bound - 1


def late(*budgets):
    """Every update arrives. To keep the age within 4, a quarter of the slots must send."""
    system = System(
        fields={"age": range(1, 11)},
        transition=lambda state, update: {1 if update else min(state.age + 1, 10): 1},
        cost=lambda state, update: update,
        start=1,
        budgets=[Budget(0, spends=lambda state, _: state.age > 4, name="late"), *budgets],
    )
    return TokenEnv(system, b_max=None)


def test_a_budget_that_idling_breaks():
    assert solve(late()).cost == pytest.approx(0.25)
    assert not evaluate(late(), baseline("never", late())).feasible
    with pytest.raises(ValueError, match=r"late \(rate 0\) and radio \(rate 0.2\) together"):
        solve(late(Budget(0.2, name="radio")))
    with pytest.raises(ValueError, match=r"budget fuel \(rate 1\).*spends 1.5 per slot"):
        solve(late(Budget(1, spends=(1.5, 2), name="fuel")))


def test_a_negative_rate_asks_for_a_least_amount():
    assert solve(late(Budget(-0.6, spends=(0, -1)))).cost == pytest.approx(0.6)


@pytest.mark.parametrize("env_id", [HARQ, POWER])
@pytest.mark.parametrize("name", ["random", "uniform"])
def test_baselines_spend_the_budget_without_buckets(env_id, name):
    env = gym.make(env_id, b_max=None)
    assert evaluate(env, baseline(name, env)).rates == pytest.approx(
        env.unwrapped.model.system.rates
    )


def test_uniform_acts_as_it_is_scored():
    env = gym.make(POWER, alpha=2.5, b_max=None, max_episode_steps=-1)
    uniform, (observation, _), actions = baseline("uniform", env), env.reset(seed=0), []
    for _ in range(2000):
        actions.append(uniform(observation))
        observation, *_ = env.step(actions[-1])
    assert np.mean(np.take([0, 1, 3], actions)) == pytest.approx(2.5, abs=0.01)
    assert set(actions[1:]) == {1, 2}
