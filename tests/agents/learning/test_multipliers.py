"""Learning with several actions, and under budgets that no bucket enforces."""

import gymnasium as gym
import numpy as np
import pytest
from references import AOII, HARQ, POWER, TWO_RATE

from token_agents import baseline, evaluate, train
from token_envs import Budget, System
from token_envs.env import TokenEnv

SEEDS = [1, pytest.param(10, marks=pytest.mark.slow)]


def scores(name, env, seeds, **options):
    return [evaluate(env, train(name, env, seed=seed, **options)) for seed in range(seeds)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model_based", "q_learning", "ppo"])
@pytest.mark.parametrize("env_id", [AOII, TWO_RATE])
def test_the_targets_without_buckets(name, env_id):
    found = scores(name, gym.make(env_id, b_max=None), {"ppo": 3, "model_based": 40}.get(name, 10))
    assert np.median([abs(score.cost / score.optimum - 1) for score in found]) <= 0.02
    assert np.median([score.overspend for score in found]) <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("env_id", [HARQ, POWER])
def test_the_targets_with_buckets(env_id, seeds):
    env = gym.make(env_id)
    greedy = evaluate(env, baseline("greedy", env)).gap
    assert np.median([score.gap for score in scores("model_based", env, seeds)]) <= 0.005
    assert max(score.gap for score in scores("q_learning", env, seeds)) < greedy
    assert max(score.gap for score in scores("ppo", env, seeds, steps=30_000)) < greedy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"), [("model_based", 5e3), ("q_learning", 3e5), ("ppo", 6e4)]
)
def test_a_deadline_in_other_units(name, steps):
    """Updates cost, and idling breaks the budget."""
    system = System(
        fields={"age": range(1, 9)},
        transition=lambda s, update: [(1, 0.8 * update), (min(s.age + 1, 8), 1 - 0.8 * update)],
        cost=lambda state, update: 1000 * update,
        start=1,
        budgets=[Budget(0.001, spends=lambda state, _: 0.01 * (state.age > 3))],
    )
    (score,) = scores(name, TokenEnv(system, b_max=None), 1, steps=steps)
    assert score.cost < 1.25 * score.optimum
    assert score.overspend < 0.25


@pytest.mark.parametrize("refill", ["random", "steady"])
def test_a_rate_above_one_is_estimated(refill):
    assert scores("model_based", gym.make(POWER, alpha=1.5, refill=refill), 1)[0].gap < 0.005
