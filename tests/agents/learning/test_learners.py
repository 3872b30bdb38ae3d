import gymnasium as gym
import numpy as np
import pytest
from references import AOII, TWO_RATE

from token_agents import baseline, evaluate, train
from token_agents.api.training import training
from token_agents.learning.registry import LEARNERS, THEORETICAL


class Watched(gym.Wrapper):
    """Counts the steps of all its copies, and turns the cost upside down."""

    steps = 0

    def step(self, action):
        Watched.steps += 1
        observation, reward, *rest = self.env.step(action)
        return observation, -reward, *rest


@pytest.mark.parametrize(("env_id", "limit"), [(AOII, 0.02), (TWO_RATE, 0.06)])
def test_q_learning_comes_close(env_id, limit):
    env = gym.make(env_id)
    gaps = [evaluate(env, train("q_learning", env, 1e6, seed)).gap for seed in range(5)]
    assert np.median(gaps) <= limit
    assert max(gaps) < evaluate(env, baseline("greedy", env)).gap


def test_ppo_learns():
    env = gym.make(AOII)
    gap = evaluate(env, train("ppo", env, 200_000, seed=0)).gap
    assert gap < evaluate(env, baseline("greedy", env)).gap / 3


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [AOII, TWO_RATE])
def test_ppo_learns_to_fill_a_large_bucket(env_id):
    """A critic that values no token above the levels that it has seen ends over 3.5% off."""
    env = gym.make(env_id, b_max=20)
    assert evaluate(env, train("ppo", env, seed=1002)).gap < 0.03


@pytest.mark.parametrize("name", LEARNERS)
def test_a_seed_repeats_whatever_the_checkpoints(name):
    env = gym.make(TWO_RATE, b_max=2, delta_max=8)
    tables = [list(training(name, env, marks, 1))[-1].table for marks in ([700], [5, 333, 700])]
    assert np.array_equal(*tables)


@pytest.mark.parametrize("name", LEARNERS)
def test_learners_follow_step_and_keep_to_their_budget(name):
    env = gym.make(TWO_RATE, b_max=1, delta_max=3, alpha_min=0.9, alpha_max=0.9, strict=True)
    Watched.steps = 0
    settings = {"least_cost": -3, "greatest_cost": -1} if name in THEORETICAL else {}
    policy = train(name, Watched(env), steps=2000, seed=0, **settings)
    assert 1800 < Watched.steps <= 2000
    assert evaluate(env, policy).cost == pytest.approx(3)  # rewarded for age, it falls silent


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "sarsa"}, "unknown learner"),
        ({"steps": 0}, "steps must be"),
        ({"seed": -1}, "seed must be"),
        ({"recenzy": 2}, "did you mean 'recency'"),
        ({"step_power": 7}, "step_power must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        train(**{"name": "q_learning", "env": gym.make(AOII)} | arguments)
