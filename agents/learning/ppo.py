"""Proximal policy optimisation (Schulman et al., 2017) with action masks.

The algorithm is sb3-contrib's MaskablePPO, on the batched environment. This module adds what a
long-run average needs: a discount near 1, centred rewards, inputs that resolve small ages, and a
critic that values tokens which it has not yet seen.

Without buckets the reward is the Lagrangian's,  r − Σ λ × (spent − allowed),  with learned λ.

Prior knowledge: the layout, to scale the observations, to tell which of them count tokens, and to
turn the network into a table; and without buckets, each budget's rate and where it applies.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from token_envs import checks
from token_envs.arrays import Array, Bools, Env, Floats, Info, Ints
from token_envs.layout import Layout

from ..adapters.environments.vec_env import VecEnvAdapter
from ..policies.policy import Policy
from .environments import batched, sensor_layout_of, spread_seed
from .isolation import isolated_ppo, one_torch_thread
from .multipliers import KnownBudgets, Multipliers
from .token_critic import TokenCriticPolicy

MIN_UPDATES = 50
MIN_UPDATES_WITH_MULTIPLIERS = 120  # with fewer, the multipliers outrun the policy
TABLE_BATCH = 8192
REWARD_MEMORY = 500  # batched steps

VecStep = tuple[Array, Array, Bools, list[Info]]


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
        entropy: The weight of the entropy bonus. With buckets it falls as the learning rate does,
            since tokens that exploring wastes would make the critic value them too low.
        width: Units in each of the two hidden layers.
        reward_scale: The standard deviation given to the rewards.
        price_speed: Without buckets, how far a multiplier's logarithm can move over the whole run.
        price_damping: The weight of the recent excess in that logarithm.
    """

    copies: int = 256
    rollout: int = 32
    batch_size: int = 2048
    epochs: int = 2
    learning_rate: float = 0.01
    discount: float = 0.9999
    gae_lambda: float = 0.8
    entropy: float = 0.02
    width: int = 32
    reward_scale: float = 0.03
    price_speed: float = 50.0
    price_damping: float = 2.0

    def __post_init__(self) -> None:
        for name in ("copies", "epochs", "width"):
            checks.integer(name, getattr(self, name), 1)
        for name in ("rollout", "batch_size"):
            checks.integer(name, getattr(self, name), 4)
        for name in ("learning_rate", "reward_scale", "price_speed", "price_damping"):
            checks.positive(name, getattr(self, name))
        for name in ("discount", "gae_lambda", "entropy"):
            checks.probability(name, getattr(self, name))


def learn(env: Env, checkpoints: Sequence[int], seed: int, settings: Settings) -> Iterator[Policy]:
    """Yield the policy at each checkpoint."""
    layout = sensor_layout_of(env)
    budgets = KnownBudgets.of(env)
    total_steps = checkpoints[-1]
    min_updates = MIN_UPDATES_WITH_MULTIPLIERS if budgets else MIN_UPDATES
    copies = max(min(total_steps // (min_updates * settings.rollout), settings.copies), 1)
    steps_per_update = copies * settings.rollout
    minibatches = max(2, round(steps_per_update / settings.batch_size))

    envs: VecEnv
    envs = adapter = VecEnvAdapter(batched(env, copies))
    multipliers = None
    if budgets:
        step_size = settings.price_speed * copies / total_steps
        multipliers = Multipliers(layout, len(budgets.rates), step_size, settings.price_damping)
        envs = LagrangianReward(adapter, layout, budgets, multipliers)
    envs = Normalised(envs, layout, settings.reward_scale)

    # `agent.learn` is called once for each update, so its own schedule would restart each time.
    learning_rate = settings.learning_rate
    agent = isolated_ppo(
        TokenCriticPolicy,
        envs,
        spread_seed(seed),
        n_steps=settings.rollout,
        batch_size=math.ceil(steps_per_update / minibatches),
        n_epochs=settings.epochs,
        learning_rate=lambda _: learning_rate,
        gamma=settings.discount,
        gae_lambda=settings.gae_lambda,
        ent_coef=settings.entropy,
        policy_kwargs={
            "bucket_sizes": _bucket_sizes(layout),
            "net_arch": [settings.width, settings.width],
            "activation_fn": torch.nn.ReLU,
            "optimizer_kwargs": {"fused": True, "eps": 1e-5},
        },
    )
    for checkpoint in checkpoints:
        with one_torch_thread():
            while agent.num_timesteps + steps_per_update <= checkpoint:
                share_left = 1 - agent.num_timesteps / total_steps
                learning_rate = settings.learning_rate * share_left
                if not budgets:
                    agent.ent_coef = settings.entropy * share_left
                agent.learn(steps_per_update, reset_num_timesteps=False)
            probabilities = _action_probabilities(agent, layout)
        if multipliers:
            yield Policy(layout, multipliers.action_frequencies(probabilities))
        else:
            yield Policy(layout, probabilities.argmax(axis=1).astype(np.float64))


class LagrangianReward(VecEnvWrapper):
    """Charges each budget's excess to the reward, and updates the multipliers at every step."""

    def __init__(
        self, envs: VecEnvAdapter, layout: Layout, budgets: KnownBudgets, multipliers: Multipliers
    ) -> None:
        super().__init__(envs)
        self.adapter = envs
        self.layout = layout
        self.budgets = budgets
        self.multipliers = multipliers

    def reset(self) -> Array:
        observations: Array = self.adapter.reset()
        self.states = self.layout.index(observations)
        return observations

    def step_async(self, actions: Array) -> None:
        self.actions = actions
        super().step_async(actions)

    def step_wait(self) -> VecStep:
        observations, rewards, dones, infos = self.adapter.step_wait()
        spent = self.adapter.batched_info["cost"]
        allowed = self.budgets.allowances(self.states)
        self.multipliers.update(self.states, self.actions, -rewards, spent, allowed)
        self.states = self.layout.index(observations)
        penalties = (spent - allowed) @ self.multipliers.values
        return observations, rewards - penalties, dones, infos


class Normalised(VecEnvWrapper):
    """Gives the observations as `features`, and centres and scales the rewards."""

    def __init__(self, envs: VecEnv, layout: Layout, reward_scale: float) -> None:
        self.highs = layout.highs
        super().__init__(envs, gym.spaces.Box(-6, 2, (2 * self.highs.size,), np.float32))
        self.reward_scale = reward_scale
        self.mean = 0.0
        self.variance = 0.0
        self.count = 0

    def reset(self) -> Array:
        return features(np.asarray(self.venv.reset()), self.highs)

    def step_wait(self) -> VecStep:
        observations, rewards, dones, infos = self.venv.step_wait()
        for i in np.flatnonzero(dones):
            infos[i]["terminal_observation"] = features(
                infos[i]["terminal_observation"], self.highs
            )

        self.count = min(self.count + 1, REWARD_MEMORY)
        self.mean += (rewards.mean() - self.mean) / self.count
        centred = rewards - self.mean
        self.variance += ((centred**2).mean() - self.variance) / self.count
        scaled = self.reward_scale * centred / np.sqrt(self.variance + 1e-8)
        return features(np.asarray(observations), self.highs), scaled, dones, infos


def features(observations: Ints, highs: Ints) -> Array:
    """The network's inputs: each field on a linear and on a logarithmic scale, from −2 to 2.

    A field that can be negative has those inputs from −6.
    """
    linear = observations / highs
    logarithmic = np.sign(observations) * np.log1p(abs(observations)) / np.log1p(highs)
    both = np.concatenate([linear, logarithmic], axis=-1)
    return np.asarray(4 * both - 2, np.float32)


def _bucket_sizes(layout: Layout) -> list[int]:
    return [int(layout.highs[k]) // unit for k, unit in enumerate(layout.units)]


@torch.no_grad()
def _action_probabilities(agent: MaskablePPO, layout: Layout) -> Floats:
    """The network as a table, by observation and action."""
    observations = layout.observations()
    masks = layout.masks.reshape(layout.size, -1)
    probabilities = np.zeros(masks.shape)
    for first in range(0, layout.size, TABLE_BATCH):
        rows = slice(first, first + TABLE_BATCH)
        inputs = torch.as_tensor(features(observations[rows], layout.highs))
        categorical: Any = agent.policy.get_distribution(inputs, masks[rows])
        probabilities[rows] = categorical.distribution.probs.numpy()
    return probabilities
