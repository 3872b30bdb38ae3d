"""MaskablePPO from sb3-contrib, on the batched environment.

Prior knowledge: the layout, to scale the observations and to turn the network into a table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from ..policy import Policy
from ..sb3 import VecEnvAdapter
from ..tabulation import model_table
from .batching import batched, layout_of, spread_seed


@dataclass(frozen=True)
class Settings:
    copies: int = 512
    rollout: int = 16
    batch_size: int = 2048
    epochs: int = 2
    learning_rate: float = 5e-3
    discount: float = 0.995
    gae_lambda: float = 0.7
    entropy: float = 0.0
    width: int = 32
    reward_scale: float = 0.1
    depth: int = 2
    log: float = 1.0


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[Policy]:
    layout, total = layout_of(env), checkpoints[-1]
    copies = int(np.clip(total // (30 * settings.rollout), 1, settings.copies))
    per_update = copies * settings.rollout
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    envs = Scaled(VecEnvAdapter(batched(env, copies)), settings.reward_scale, settings.log)
    agent = MaskablePPO(
        "MlpPolicy",
        envs,
        n_steps=settings.rollout,
        batch_size=min(settings.batch_size, per_update // 2),
        n_epochs=settings.epochs,
        learning_rate=lambda _: settings.learning_rate * (1 - (agent.num_timesteps - per_update) / total) if ready else 0,
        gamma=settings.discount,
        gae_lambda=settings.gae_lambda,
        ent_coef=settings.entropy,
        policy_kwargs={"net_arch": [settings.width] * settings.depth, "activation_fn": torch.nn.ReLU, "optimizer_kwargs": {"fused": True, "eps": 1e-5}},
        seed=spread_seed(seed),
        device="cpu",
    ) if not (ready := False) else None
    ready = True
    for checkpoint in checkpoints:
        while agent.num_timesteps + per_update <= checkpoint:
            agent.learn(per_update, reset_num_timesteps=False)
        yield Policy(layout, model_table(agent, layout, envs.scale, deterministic=True))


class Scaled(VecEnvWrapper):
    """Observations scaled to [-1, 1], and rewards centred and scaled by running estimates."""

    def __init__(self, envs: VecEnv, reward_scale, log) -> None:
        self.highs = np.maximum(envs.observation_space.nvec - 1, 1)
        self.log = log
        size = len(self.highs) * (2 if log else 1)
        super().__init__(envs, gym.spaces.Box(-2, 2, (size,), np.float32))
        self.mean, self.square, self.count, self.reward_scale = 0.0, 0.0, 0, reward_scale

    def scale(self, observations):
        parts = [observations / self.highs]
        if self.log:
            parts.append(np.log1p(observations) / np.log1p(self.highs))
        return (4 * np.concatenate(parts, axis=-1) - 2).astype(np.float32)

    def reset(self):
        return self.scale(self.venv.reset())

    def step_wait(self):
        observations, rewards, done, infos = self.venv.step_wait()
        for i in np.flatnonzero(done):
            infos[i]["terminal_observation"] = self.scale(infos[i]["terminal_observation"])
        self.count += 1
        weight = max(1 / self.count, 0.002)
        self.mean += weight * (rewards.mean() - self.mean)
        self.square += weight * (((rewards - self.mean) ** 2).mean() - self.square)
        rewards = self.reward_scale * (rewards - self.mean) / np.sqrt(self.square + 1e-8)
        return self.scale(observations), rewards, done, infos
