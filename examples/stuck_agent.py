"""Take Stable-Baselines3's PPO from a gap of 26% to under 3%, one report at a time.

It runs for about two minutes. docs/stuck.md reads each report.
"""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from token_agents import explain
from token_agents.sb3 import VecEnvAdapter

ENV_ID = "token_envs:TokenAoII-v0"
COPIES = 64


class CentredRewards(VecEnvWrapper):
    """Takes the running mean off each reward, and divides by ten standard deviations."""

    def __init__(self, envs):
        super().__init__(envs)
        self.statistics = RunningMeanStd()

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, dones, infos = self.venv.step_wait()
        self.statistics.update(rewards)
        scale = 10 * np.sqrt(self.statistics.var) + 1e-8
        return observations, (rewards - self.statistics.mean) / scale, dones, infos


def network_inputs(spec):
    """Many copies, whose observations are numbers with a mean of 0, and not one-hot codes."""
    envs = VecEnvAdapter(gym.make_vec(spec, COPIES, observation="scaled"))
    return VecNormalize(CentredRewards(envs), norm_reward=False)


def falling(learning_rate):
    return lambda share_left: learning_rate * share_left


LESS_NOISE = {
    "n_steps": 64,
    "batch_size": 2048,
    "n_epochs": 4,
    "gae_lambda": 0.8,
    "ent_coef": 0.02,
    "learning_rate": falling(0.01),
}


def at_the_defaults(seed):
    return PPO("MlpPolicy", gym.make(ENV_ID), seed=seed)


def with_centred_rewards(seed):
    envs = CentredRewards(VecEnvAdapter(gym.make_vec(ENV_ID, 1)))
    return PPO("MlpPolicy", envs, seed=seed)


def with_less_noise(seed):
    return PPO("MlpPolicy", network_inputs(ENV_ID), seed=seed, **LESS_NOISE)


def with_a_longer_view(seed):
    return PPO("MlpPolicy", network_inputs(ENV_ID), seed=seed, gamma=0.999, **LESS_NOISE)


STAGES = {
    at_the_defaults: 40_000,
    with_centred_rewards: 40_000,
    with_less_noise: 500_000,
    with_a_longer_view: 500_000,
}

if __name__ == "__main__":
    torch.set_num_threads(1)  # that is fastest for so small a network
    for make_model, steps in STAGES.items():
        print(f"PPO {make_model.__name__.replace('_', ' ')}, for {steps:,} steps", flush=True)
        model = make_model(seed=0).learn(steps)
        why = explain(model.get_env(), model)
        print(why, end="\n\n")
        why.plot(f"{make_model.__name__}.png")
