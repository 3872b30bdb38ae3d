import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from references import AOII, TWO_RATE

from token_agents import Policy, baseline, evaluate, solve, train


@pytest.mark.parametrize("refill", ["random", "steady"])
def test_it_is_the_same_episode_over_the_highest_values(refill, tmp_path):
    plain = gym.make(TWO_RATE, refill=refill, b_max=2)
    scaled = gym.make(TWO_RATE, refill=refill, b_max=2, observation="scaled")
    check_env(scaled.unwrapped, skip_render_check=True)
    solve(plain).policy.save(tmp_path / "policy.json")
    policy = Policy.load(tmp_path / "policy.json", scaled)
    whole, shown = plain.reset(seed=0)[0], scaled.reset(seed=0)[0]
    for _ in range(300):
        assert shown.dtype == np.float32
        assert shown == pytest.approx(whole / (plain.observation_space.nvec - 1))
        whole, shown = plain.step(policy(whole))[0], scaled.step(policy(shown))[0]
    assert evaluate(scaled, policy).gap == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["greedy", "random", "uniform"])
def test_baselines_cost_the_same(name):
    envs = gym.make(AOII), gym.make_vec(AOII, 2, observation="scaled")
    assert len({evaluate(env, baseline(name, env)).cost for env in envs}) == 1


@pytest.mark.parametrize("name", ["model_based", "q_learning", "ppo"])
def test_learners_learn_the_same(name):
    envs = gym.make(AOII), gym.make(AOII, observation="scaled")
    assert np.array_equal(*(train(name, env, 600).table for env in envs))
