"""How seldom may CartPole's controller change its push? Needs the `ppo` extra.

The controller sits behind a rationed link, and the cart goes on with the last push it was sent.
"""

from functools import partial

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from token_envs.wrappers import TokenBucket

RATES = [0.1, 0.15, 0.2, 0.3, 0.5]
STEPS = 100_000
EPISODES = 100


def rationed_pole(rate):
    return TokenBucket(gym.make("CartPole-v1"), rate, b_max=5, idle="hold", refill="steady")


def returns_at(rate):
    envs = VecNormalize(make_vec_env(partial(rationed_pole, rate), 16, seed=0), norm_reward=False)
    model = MaskablePPO("MlpPolicy", envs, n_steps=64, batch_size=256, learning_rate=1e-3, seed=0)
    model.learn(STEPS)
    envs.training = False
    returns, _ = evaluate_policy(model, envs, EPISODES, return_episode_rewards=True)
    return returns


means, errors = [], []
for rate in RATES:
    returns = returns_at(rate)
    means.append(np.mean(returns))
    errors.append(2 * np.std(returns) / np.sqrt(EPISODES))
    print(f"{rate} tokens a step: a return of {means[-1]:.0f}")

figure = Figure((5.5, 3.5), layout="constrained")
axes = figure.subplots()
axes.errorbar(RATES, means, errors, marker="o", capsize=3)
axes.set(xlabel="tokens per step", ylabel="return, of at most 500", xlim=0, ylim=0)
axes.set_title("MaskablePPO on CartPole, where a change of push takes a token", fontsize=10)
figure.savefig("rationed_cartpole.png", dpi=150)
