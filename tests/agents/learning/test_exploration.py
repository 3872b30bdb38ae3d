"""`model_based` on tasks that are hard to explore, with one set of settings."""

import gymnasium as gym
import numpy as np
import pytest
from classics import grid, lock, restarting, river_swim
from references import AOII

from token_agents import RecordRegret, evaluate, train

SEEDS = range(5)


def gap_after(env, steps, seed):
    return evaluate(env, train("model_based", env, steps, seed)).gap


@pytest.mark.parametrize("make", [grid, lock])
def test_it_finds_a_far_reward_soon(make):
    assert gap_after(make(), 3000, seed=0) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [102, 105, 107])
def test_it_does_not_wait_to_be_put_back_at_its_first_state(seed):
    """On these seeds, the first rides give no hint that the first destination can come again."""
    assert gap_after(restarting("Taxi"), 15_000, seed) <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("make", "steps", "most"),
    [
        (grid, 10_000, 0),
        (lock, 100_000, 0),
        (lambda: lock(seed=1), 100_000, 0),
        (lambda: restarting("Taxi"), 100_000, 0.02),
    ],
    ids=["grid", "lock", "shuffled lock", "taxi"],
)
def test_it_reaches_the_optimum(make, steps, most, seed):
    assert gap_after(make(), steps, seed) <= most


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "most"),
    [(river_swim, 135), (lambda: river_swim(12), 150), (lambda: gym.make(AOII), 3000)],
    ids=["river of 6", "river of 12", "aoii"],
)
def test_its_median_regret_is_low(make, most):
    envs = [RecordRegret(make()) for _ in SEEDS]
    for seed, env in zip(SEEDS, envs, strict=True):
        train("model_based", env, 100_000, seed)
    print("regrets", [round(env.expected_regret) for env in envs])
    assert np.median([env.expected_regret for env in envs]) <= most
