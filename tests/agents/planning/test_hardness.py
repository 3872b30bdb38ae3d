import math

import gymnasium as gym
import numpy as np
import pytest
from classics import RIVER_SWIM_REWARD, grid, river_swim
from hypothesis import given
from hypothesis import strategies as st
from references import AOII, FLEET
from scipy.optimize import linprog

from token_agents import hardness, solve
from token_agents.planning.chains import relaxation
from token_envs import System
from token_envs.env import TokenEnv


def plain_env(transition, cost):
    fields = {"x": range(len(cost))}
    system = System(
        fields=fields,
        actions=len(transition),
        transition=transition,
        cost=cost,
        start=0,
        budgets=[],
    )
    return TokenEnv(system)


def test_aoii_has_the_reference_values():
    aoii = hardness(gym.make(AOII))
    assert "diameter=..." in repr(aoii)
    assert (aoii.diameter, aoii.bias_span) == pytest.approx((299.6422, 343.1401), abs=1e-4)
    assert aoii.min_gap == pytest.approx(0.054905, abs=1e-6)
    assert [caveat.kind for caveat in aoii.caveats] == ["cap"]
    assert "diameter=299.64" in repr(aoii)


def test_river_swim_has_its_known_reward():
    assert solve(river_swim()).cost == pytest.approx(-RIVER_SWIM_REWARD)


@given(st.integers(0, 1000))
def test_the_diameter_is_that_of_a_linear_program(seed):
    draw = np.random.default_rng(seed)
    n = 7
    rows = draw.dirichlet(np.ones(n), (3, n)) * (draw.random((3, n, n)) < 0.3)
    rows[draw.integers(3, size=n), range(n), np.roll(range(n), 1)] += 0.05
    rows += 0.01 * np.eye(n)
    rows /= rows.sum(axis=2, keepdims=True)

    def longest_to(target):
        away = np.arange(n) != target
        lhs = np.vstack((np.eye(n) - rows)[:, away][:, :, away])
        return linprog(-np.ones(n - 1), lhs, np.ones(len(lhs))).x.max()

    env = plain_env(rows, draw.random((n, 3)))
    assert hardness(env).diameter == pytest.approx(max(map(longest_to, range(n))), rel=1e-6)


def test_what_is_infinite_is_said_to_be():
    stay, swap = np.eye(2), np.eye(2)[::-1]
    trapped = hardness(plain_env(np.array([stay, [[0, 1], [0, 1]]]), np.array([[0, 0], [1, 1]])))
    assert (trapped.diameter, trapped.bias_span) == (math.inf, math.inf)
    indifferent = hardness(plain_env(np.array([swap, swap]), np.array([[0, 0], [1, 1]])))
    assert (indifferent.min_gap, indifferent.relaxation_time) == (math.inf, math.inf)
    assert (indifferent.diameter, indifferent.bias_span) == pytest.approx((1, 0.5))
    assert hardness(grid()).relaxation_time == math.inf


@pytest.mark.parametrize(("size", "dense"), [(5, 1500), (400, 1500), (150, 10)])
def test_the_relaxation_time_of_a_walk_with_drift(monkeypatch, size, dense):
    """Plain eigenvalues of the longer ones are wrong in the first digit."""
    monkeypatch.setattr(relaxation, "DENSE_STATES", dense)
    up, down = 0.1, 0.4
    walk = up * np.eye(size, k=1) + down * np.eye(size, k=-1)
    walk += np.diag(1 - walk.sum(axis=1))
    env = plain_env(np.array([walk, walk]), np.zeros((size, 2)))
    gap = up + down - 2 * math.sqrt(up * down) * math.cos(math.pi / size)
    assert hardness(env).relaxation_time == pytest.approx(1 / gap, rel=1e-6)


def test_an_age_that_is_renewed_at_a_fixed_rate_relaxes_at_once():
    env = gym.make("TokenAoI-v0", alpha=1.0, p_s=0.3)
    assert hardness(env).relaxation_time == pytest.approx(1)


def test_a_large_model_is_refused_at_once():
    huge = hardness(gym.make(AOII, b_max=10**8))
    for name in ("diameter", "bias_span", "min_gap", "relaxation_time"):
        with pytest.raises(ValueError, match="the limit for"):
            getattr(huge, name)
    with pytest.raises(ValueError, match="takes one sensor"):
        hardness(gym.make(FLEET))
