"""Posterior sampling and UCRL2."""

import gymnasium as gym
import numpy as np
import pytest
from classics import river_swim
from hypothesis import given
from hypothesis import strategies as st
from references import AOII, TWO_RATE
from scipy.optimize import linprog

from token_agents import RecordRegret, evaluate, train
from token_agents.learning.registry import THEORETICAL
from token_agents.learning.ucrl2 import least_expectation


# The least and the most of statisticalrl-learners 2.2507 over ten seeds, at 1e5 steps.
@pytest.mark.parametrize(("name", "least", "most"), [("psrl", 115, 197), ("ucrl2", 22_004, 29_487)])
def test_the_regret_on_river_swim_is_like_the_peers(name, least, most):
    envs = [RecordRegret(river_swim()) for _ in range(3)]
    for seed, env in enumerate(envs):
        assert evaluate(env, train(name, env, 100_000, seed)).gap == 0
    regrets = [env.expected_regret for env in envs]
    assert min(regrets) <= most
    assert max(regrets) >= least


@given(st.integers(0, 1000), st.floats(0, 2.5))
def test_the_optimistic_expectation_is_that_of_a_linear_program(seed, radius):
    draw = np.random.default_rng(seed)
    values, successors, row = draw.normal(size=6), np.array([0, 2, 5]), np.zeros(6)
    row[successors] = draw.dirichlet(np.ones(3))
    eye, nothing, ones = np.eye(6), np.zeros(6), np.ones(6)
    lhs = np.vstack([np.hstack([eye, -eye]), np.hstack([-eye, -eye]), np.append(nothing, ones)])
    rhs = [*row, *-row, radius]
    best = linprog(np.append(values, nothing), lhs, rhs, [np.append(ones, nothing)], [1])
    found = least_expectation(values, values.min(), successors, row[successors], radius)
    assert found == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.parametrize("name", THEORETICAL)
def test_the_compiled_run_is_the_one_through_step_and_keeps_to_the_masks(name):
    env = gym.make(TWO_RATE, b_max=1, delta_max=4, max_episode_steps=70, strict=True)
    compiled, stepped = (train(name, each, 3000, seed=1) for each in (env, gym.Wrapper(env)))
    assert np.array_equal(compiled.table, stepped.table)


@pytest.mark.parametrize("name", THEORETICAL)
def test_what_they_cannot_do_is_said(name):
    with pytest.warns(RuntimeWarning, match="know nothing of budgets"):
        train(name, gym.make(AOII, b_max=None), 100)
    with pytest.raises(ValueError, match="give least_cost and greatest_cost"):
        train(name, gym.wrappers.TransformReward(gym.make(AOII), lambda reward: reward + 5), 100)


def test_posterior_sampling_refuses_a_model_that_it_could_not_draw():
    with pytest.raises(ValueError, match="the limit for psrl"):
        train("psrl", gym.make(AOII, b_max=1000))
