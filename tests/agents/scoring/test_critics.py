"""Stable-Baselines3 models whose values are set by hand, so that their errors are known."""

import gymnasium as gym
import numpy as np
import pytest

from token_agents import evaluate, explain, solve

torch = pytest.importorskip("torch")

from sb3_contrib import MaskablePPO  # noqa: E402
from stable_baselines3 import A2C, DQN, PPO  # noqa: E402
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.logger import Logger  # noqa: E402
from stable_baselines3.common.vec_env import VecNormalize  # noqa: E402

from token_agents.sb3 import ExactGapCallback, VecEnvAdapter  # noqa: E402

AOII = "TokenAoII-v0"


def lookup(table):
    table = torch.as_tensor(table)
    return lambda observations: table[observations[:, 0].long(), observations[:, 1].long()]


@pytest.mark.slow
def test_a_critic_is_held_to_the_values_of_the_policy_that_draws():
    env = gym.make(AOII)
    model = PPO("MlpPolicy", env, gamma=0.95, seed=0)
    exact = -evaluate(env, model, deterministic=False, discount=0.95).values
    noise = np.random.default_rng(0).normal(3, 1, exact.shape)
    model.policy.predict_values = lookup((exact + noise)[..., None])

    why = explain(env, model)
    shares = why.score.occupancy.sum(axis=-1)
    critic = why.critic
    assert (critic.kind, critic.discount, critic.rescaled) == ("critic", 0.95, False)
    assert critic.error == pytest.approx(np.sqrt(np.vdot(shares, noise**2)))
    assert critic.bias == pytest.approx(np.vdot(shares, noise))
    assert critic.mean == pytest.approx(np.vdot(shares, exact))
    assert why.discount_gap == pytest.approx(evaluate(env, solve(env, discount=0.95)).gap)
    assert f"error of {critic.error:.3g}" in str(why)
    assert explain(env, model, discount=0.5).critic == critic


def test_a_q_network_is_held_to_the_optimal_values():
    env = gym.make(AOII)
    model = DQN("MlpPolicy", env, buffer_size=10)
    model.policy.q_net.forward = lookup(-solve(env, discount=0.99).action_values)
    why = explain(env, model)
    assert why.critic.kind == "Q network"
    assert why.critic.error == pytest.approx(0, abs=1e-6)
    assert why.score.gap == pytest.approx(why.discount_gap)


@pytest.mark.parametrize(
    ("wrap", "rescaled"),
    [
        (lambda: gym.wrappers.TransformReward(gym.make(AOII), lambda reward: reward / 10), True),
        (lambda: gym.wrappers.ClipReward(gym.make(AOII), -20, 0), True),
        (lambda: VecNormalize(make_vec_env(AOII), norm_obs=False), True),
        (lambda: VecNormalize(make_vec_env(AOII), norm_obs=False, norm_reward=False), False),
        (lambda: make_vec_env(AOII, 2), False),
    ],
)
def test_rescaled_rewards_are_said_instead(wrap, rescaled):
    why = explain(gym.make_vec(AOII, 32), A2C("MlpPolicy", wrap(), seed=0))
    assert why.critic.rescaled is rescaled
    assert (why.critic.error is None) == rescaled
    assert ("rewards were rescaled" in str(why)) == rescaled


@pytest.mark.slow
def test_a_normaliser_that_was_switched_off_leaves_a_doubt():
    envs = VecNormalize(make_vec_env(AOII), norm_obs=False)
    model = A2C("MlpPolicy", envs, seed=0).learn(10)
    envs.training = envs.norm_reward = False
    why = explain(envs, model)
    assert why.critic.rescaled is None
    assert "if its VecNormalize rescaled" in str(why)


@pytest.mark.slow
def test_only_an_unmasked_model_attempts_masked_actions():
    env = gym.make(AOII)
    assert explain(env, MaskablePPO("MlpPolicy", env), deterministic=False).masked_attempts == 0
    why = explain(env, PPO("MlpPolicy", env, seed=0), deterministic=False)
    assert why.masked_attempts == pytest.approx(why.score.occupancy[0].sum() / 2, rel=0.02)


def test_the_callback_logs_the_totals_by_kind():
    rows = []

    class Recorder(Logger):
        def dump(self, step=0):
            rows.append(dict(self.name_to_value))
            super().dump(step)

    model = A2C("MlpPolicy", VecEnvAdapter(gym.make_vec(AOII, 32)), seed=0)
    model.set_logger(Recorder(None, []))
    model.learn(1, ExactGapCallback(losses=True))
    totals = explain(model.get_env(), model).totals
    assert {kind: rows[-1][f"exact/loss_{kind}"] for kind in totals} == pytest.approx(totals)
