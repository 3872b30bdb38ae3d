"""MaskablePPO from sb3-contrib, on the batched environment.

Without buckets, each budget's excess is charged to the reward at a learned price.

Prior knowledge: the layout, to scale the observations and to turn the network into a table; and
without buckets, each budget's rate and where it applies.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from token_envs import checks
from token_envs.layout import Layout

from ..policies.policy import Policy
from .adapter import VecEnvAdapter
from .batching import batched, layout_of, spread_seed
from .limits import Limits, Multipliers

MIN_UPDATES, MIN_PRICED_UPDATES = 50, 120  # with fewer, the prices outrun the policy
TABLE_BATCH = 8192
REWARD_MEMORY = 500  # batched steps


@dataclass(frozen=True)
class Settings:
    """PPO's settings.

    Attributes:
        copies: Environments run side by side. Short runs use fewer, so as to update often enough.
        rollout: Steps of each copy between updates.
        batch_size: Steps in each gradient step.
        epochs: Passes over each rollout.
        learning_rate: It falls linearly to zero over the run.
        discount: Close to 1, because the objective is an average. Centred rewards keep the
            values small all the same.
        gae_lambda: The λ of the advantage estimate.
        entropy: The weight of the entropy bonus.
        width: Units in each of the two hidden layers.
        reward_scale: The standard deviation given to the rewards.
        price_speed: Without buckets, how far a price's logarithm can move over the whole run.
        price_damping: The weight of the recent excess in that logarithm.
    """

    copies: int = 256
    rollout: int = 32
    batch_size: int = 2048
    epochs: int = 2
    learning_rate: float = 0.01
    discount: float = 0.999
    gae_lambda: float = 0.8
    entropy: float = 0.02
    width: int = 32
    reward_scale: float = 0.03
    price_speed: float = 50.0
    price_damping: float = 2.0

    def __post_init__(self) -> None:
        for name in ("copies", "rollout", "batch_size", "epochs", "width"):
            checks.integer(name, getattr(self, name), 4 if name in ("rollout", "batch_size") else 1)
        for name in ("learning_rate", "reward_scale", "price_speed", "price_damping"):
            checks.positive(name, getattr(self, name))
        for name in ("discount", "gae_lambda", "entropy"):
            checks.probability(name, getattr(self, name))


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[Policy]:
    layout, limits, total = layout_of(env), Limits.of(env), checkpoints[-1]
    updates = MIN_PRICED_UPDATES if limits else MIN_UPDATES
    copies = int(np.clip(total // (updates * settings.rollout), 1, settings.copies))
    per_update = copies * settings.rollout
    batches = max(2, round(per_update / settings.batch_size))
    adapter = VecEnvAdapter(batched(env, copies))
    priced, step = None, settings.price_speed * copies / total
    if limits:
        multipliers = Multipliers(layout, len(limits.rates), step, settings.price_damping)
        priced = Priced(adapter, layout, limits, multipliers)
    envs = Scaled(priced or adapter, layout, settings.reward_scale)
    rate = settings.learning_rate
    agent = MaskablePPO(
        "MlpPolicy",
        envs,
        n_steps=settings.rollout,
        batch_size=-(-per_update // batches),
        n_epochs=settings.epochs,
        learning_rate=lambda _: rate,
        gamma=settings.discount,
        gae_lambda=settings.gae_lambda,
        ent_coef=settings.entropy,
        policy_kwargs={
            "net_arch": [settings.width] * 2,
            "activation_fn": torch.nn.ReLU,
            "optimizer_kwargs": {"fused": True, "eps": 1e-5},
        },
        seed=spread_seed(seed),
        device="cpu",
    )
    for checkpoint in checkpoints:
        with one_thread():
            while agent.num_timesteps + per_update <= checkpoint:
                rate = settings.learning_rate * (1 - agent.num_timesteps / total)
                agent.learn(per_update, reset_num_timesteps=False)
            chances = _chances(agent, envs, layout)
        yield Policy(
            layout, priced.multipliers.frequencies(chances) if priced else chances.argmax(1)
        )


@contextmanager
def one_thread() -> Iterator[None]:
    """It is fastest for so small a network, and gives the same sums everywhere."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class Priced(VecEnvWrapper):
    """Rewards less each budget's excess, at prices that it learns."""

    def __init__(
        self, envs: VecEnvAdapter, layout: Layout, limits: Limits, multipliers: Multipliers
    ) -> None:
        super().__init__(envs)
        self.adapter, self.layout, self.limits = envs, layout, limits
        self.multipliers = multipliers

    def reset(self) -> Any:
        observations: Any = self.venv.reset()
        self.states = self.layout.index(observations)
        return observations

    def step_async(self, actions: Any) -> None:
        self.actions = actions
        super().step_async(actions)

    def step_wait(self) -> Any:
        observations, rewards, done, infos = self.adapter.step_wait()
        use, granted = self.adapter.batched_info["cost"], self.limits.allowance(self.states)
        self.multipliers.record(self.states, self.actions, -rewards, use, granted)
        self.states = self.layout.index(observations)
        return observations, rewards - (use - granted) @ self.multipliers.prices, done, infos


class Scaled(VecEnvWrapper):
    """Each field on a linear and a logarithmic scale, and rewards centred and scaled."""

    def __init__(self, envs: VecEnv, layout: Layout, reward_scale: float) -> None:
        self.highs = layout.highs
        super().__init__(envs, gym.spaces.Box(-2, 2, (2 * self.highs.size,), np.float32))
        self.reward_scale, self.mean, self.variance, self.count = reward_scale, 0.0, 0.0, 0

    def scale(self, observations: Any) -> Any:
        parts = observations / self.highs, np.log1p(observations) / np.log1p(self.highs)
        return (4 * np.concatenate(parts, axis=-1) - 2).astype(np.float32)

    def reset(self) -> Any:
        return self.scale(self.venv.reset())

    def step_wait(self) -> Any:
        observations, rewards, done, infos = self.venv.step_wait()
        for i in np.flatnonzero(done):
            infos[i]["terminal_observation"] = self.scale(infos[i]["terminal_observation"])
        self.count = min(self.count + 1, REWARD_MEMORY)
        self.mean += (rewards.mean() - self.mean) / self.count
        self.variance += (((rewards - self.mean) ** 2).mean() - self.variance) / self.count
        rewards = self.reward_scale * (rewards - self.mean) / np.sqrt(self.variance + 1e-8)
        return self.scale(observations), rewards, done, infos


def _chances(agent: MaskablePPO, envs: Scaled, layout: Layout) -> Any:
    """By observation and action."""
    network: Any = agent.policy
    observations, masks = layout.observations(), layout.masks.reshape(layout.size, -1)
    chances = np.zeros(masks.shape)
    with torch.no_grad():
        for part in (slice(at, at + TABLE_BATCH) for at in range(0, layout.size, TABLE_BATCH)):
            inputs = torch.as_tensor(envs.scale(observations[part]))
            chances[part] = network.get_distribution(inputs, masks[part]).distribution.probs.numpy()
    return chances
