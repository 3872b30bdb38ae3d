from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import AOII, TWO_RATE

from token_envs.buckets import steady_rate


@pytest.mark.parametrize(
    ("rate", "used"),
    [
        (0.1, "1/10"),
        (1 / 3, "1/3"),
        (1, "1"),
        (0.015, "3/200"),
        (0.0137, "1/73"),
        (0.3333, "33/100"),
    ],
)
def test_steady_rates(rate, used):
    assert steady_rate(rate) == Fraction(used)


@given(st.floats(1e-6, 1))
def test_a_rate_is_rounded_down_by_at_most_one_percent(rate):
    assert 0.99 * rate <= steady_rate(rate) <= rate * (1 + 1e-12)


@given(st.floats(0.01, 1), st.integers(1, 5), st.integers(0, 1000))
def test_no_window_holds_more_than_the_bucket_and_its_refill(alpha, b_max, seed):
    draw, settings = (
        np.random.default_rng(seed),
        {"alpha": alpha, "b_max": b_max, "refill": "steady"},
    )
    wishes = np.repeat(draw.random(12) < 0.6, draw.integers(1, 120, 12)).astype(int)[:1000]
    env, envs = gym.make(AOII, **settings), gym.make_vec(AOII, 1, **settings)
    env.reset(seed=seed), envs.reset(seed=seed)
    sent = np.array([env.step(wish)[4]["cost"][0] for wish in wishes])
    assert sent.tolist() == [envs.step([wish])[4]["cost"][0, 0] for wish in wishes]
    surplus = np.cumsum([0, *(sent - alpha)])
    assert (surplus - np.minimum.accumulate(surplus)).max() <= b_max + 1e-9


def test_a_size_for_each_budget():
    assert gym.make(TWO_RATE, b_max=(2, 10)).observation_space.nvec.tolist() == [3, 11, 21, 2]
    steady = gym.make(TWO_RATE, b_max=[2, 10], refill="steady")
    assert steady.observation_space.nvec.tolist() == [21, 21, 21, 2]
