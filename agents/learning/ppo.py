"""Proximal policy optimisation (Schulman et al., 2017) with action masks.

The algorithm is sb3-contrib's MaskablePPO, on the batched environment. This module adds what a
long-run average needs: a discount near 1, centred rewards, inputs that resolve small ages, and a
critic that values tokens which it has not yet seen.

Without buckets the reward is the Lagrangian's,  r − Σ λ × (spent − allowed),  with learned λ.

With a `window`, the network is given the last few observations side by side. Where a field is
hidden, the best that it can do may well be random, so the policy keeps its probabilities.

Prior knowledge: the layout, to scale the observations, to tell which of them count tokens, and to
turn the network into a table; whether any field is hidden; and without buckets, each budget's rate
and where it applies.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from scipy.special import softmax
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from token_envs import checks
from token_envs.arrays import Array, Bools, Env, Floats, Info, Ints
from token_envs.layout import Layout

from ..adapters.environments.vec_env import VecEnvAdapter
from ..policies.windowed import WindowController
from .environments import batched, sensor_layout_of, spread_seed
from .isolation import isolated_ppo, one_torch_thread
from .multipliers import KnownBudgets, Multipliers
from .token_critic import TokenCriticPolicy
from .windows import Learned, Rows, check_window, filled, hides_a_field, shifted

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
        window: The observations that it acts on: this slot's, and those before.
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
    window: int = 1

    def __post_init__(self) -> None:
        check_window(self.window)
        for name in ("copies", "epochs", "width"):
            checks.integer(name, getattr(self, name), 1)
        for name in ("rollout", "batch_size"):
            checks.integer(name, getattr(self, name), 4)
        for name in ("learning_rate", "reward_scale", "price_speed", "price_damping"):
            checks.positive(name, getattr(self, name))
        for name in ("discount", "gae_lambda", "entropy"):
            checks.probability(name, getattr(self, name))


def learn(env: Env, checkpoints: Sequence[int], seed: int, settings: Settings) -> Iterator[Learned]:
    """Yield the policy at each checkpoint."""
    layout = sensor_layout_of(env)
    budgets = KnownBudgets.of(env)
    total_steps = checkpoints[-1]
    min_updates = MIN_UPDATES_WITH_MULTIPLIERS if budgets else MIN_UPDATES
    copies = max(min(total_steps // (min_updates * settings.rollout), settings.copies), 1)
    steps_per_update = copies * settings.rollout
    minibatches = max(2, round(steps_per_update / settings.batch_size))

    adapter = VecEnvAdapter(batched(env, copies))
    envs: VecEnv = Windowed(adapter, settings.window)
    rows = Rows(layout, settings.window, total_steps + copies)
    highs = np.tile(layout.highs, settings.window)
    multipliers = None
    if budgets:
        step_size = settings.price_speed * copies / total_steps
        shape = rows.most, len(layout.actions)
        multipliers = Multipliers(shape, len(budgets.rates), step_size, settings.price_damping)
        envs = LagrangianReward(envs, adapter, rows, budgets, multipliers)
    envs = Normalised(envs, highs, settings.reward_scale)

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
            actor = Actor(agent, layout, highs, draws=bool(budgets) or hides_a_field(env))
            if multipliers:
                policy = rows.policy(
                    multipliers.action_frequencies(actor(rows.windows), rows.masks)
                )
            elif settings.window == 1:
                policy = rows.policy(actor(rows.windows))
            else:
                policy = WindowController(layout, settings.window, actor)
        yield policy


class Windowed(VecEnvWrapper):
    """Shows each copy's window. With a window of 1, that is its observation."""

    def __init__(self, envs: VecEnv, window: int) -> None:
        super().__init__(envs)
        self.window = window

    def reset(self) -> Array:
        self.windows = filled(np.asarray(self.venv.reset()), self.window)
        return self.windows

    def step_wait(self) -> VecStep:
        observations, rewards, dones, infos = self.venv.step_wait()
        for i in np.flatnonzero(dones):
            last = infos[i]["terminal_observation"]
            (infos[i]["terminal_observation"],) = shifted(self.windows[i, None], last[None])
        self.windows = shifted(self.windows, np.asarray(observations), starts=dones)
        return self.windows, rewards, dones, infos


class LagrangianReward(VecEnvWrapper):
    """Charges each budget's excess to the reward, and updates the multipliers at every step."""

    def __init__(
        self,
        envs: VecEnv,
        adapter: VecEnvAdapter,
        rows: Rows,
        budgets: KnownBudgets,
        multipliers: Multipliers,
    ) -> None:
        super().__init__(envs)
        self.adapter = adapter
        self.rows = rows
        self.budgets = budgets
        self.multipliers = multipliers

    def reset(self) -> Array:
        self.windows: Array = np.asarray(self.venv.reset())
        return self.windows

    def step_async(self, actions: Array) -> None:
        self.actions = actions
        super().step_async(actions)

    def step_wait(self) -> VecStep:
        windows, rewards, dones, infos = self.venv.step_wait()
        spent = self.adapter.batched_info["cost"]
        allowed = self.budgets.allowances(self.rows.newest_in(self.windows))
        self.multipliers.update(self.rows(self.windows), self.actions, -rewards, spent, allowed)
        self.windows = np.asarray(windows)
        penalties = (spent - allowed) @ self.multipliers.values
        return self.windows, rewards - penalties, dones, infos


class Normalised(VecEnvWrapper):
    """Gives the observations as `features`, and centres and scales the rewards."""

    def __init__(self, envs: VecEnv, highs: Ints, reward_scale: float) -> None:
        self.highs = highs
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


class Actor:
    """A copy of the policy's network as it stands. Unless it `draws`, it takes its best action."""

    def __init__(self, agent: MaskablePPO, layout: Layout, highs: Ints, *, draws: bool) -> None:
        layers = agent.policy.mlp_extractor.policy_net, agent.policy.action_net
        self.network = copy.deepcopy(torch.nn.Sequential(*layers))
        self.layout = layout
        self.highs = highs
        self.draws = draws

    @torch.no_grad()
    def __call__(self, windows: Ints) -> Floats:
        """Each action's probability, for each window."""
        newest = self.layout.index(windows[:, : len(self.layout.shape)])
        masks = self.layout.masks.reshape(self.layout.size, -1)[newest]
        logits = np.zeros(masks.shape)
        for first in range(0, len(windows), TABLE_BATCH):
            some = slice(first, first + TABLE_BATCH)
            logits[some] = self.network(
                torch.as_tensor(features(windows[some], self.highs))
            ).numpy()
        logits[~masks] = -np.inf
        if self.draws:
            return np.asarray(softmax(logits, axis=1))
        return np.asarray(np.eye(masks.shape[1])[logits.argmax(axis=1)])
