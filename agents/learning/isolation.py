"""Train with torch and Stable-Baselines3 without touching what the rest of the program shares.

MaskablePPO seeds the global generators of Python, NumPy and torch, and draws from the last two.
Here it draws the same numbers from generators of its own.
"""

import threading
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer, MaskableRolloutBufferSamples
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from ..adapters.isolation.torch_draws import DrawsFrom


def isolated_ppo(
    policy: type[MaskableActorCriticPolicy], envs: VecEnv, seed: int, **options: Any
) -> MaskablePPO:
    """`MaskablePPO(policy, envs, seed=seed, **options)` on the CPU, with no log folder."""
    generator = torch.Generator().manual_seed(seed)
    envs.seed(seed)
    with DrawsFrom(generator):  # for the first weights
        agent = MaskablePPO(policy, envs, device="cpu", **options)
    agent.set_logger(Logger(folder=None, output_formats=[]))
    n_actions = gym.spaces.flatdim(envs.action_space)
    agent.policy.action_dist = _SeededCategorical(n_actions, generator)
    agent.rollout_buffer = _SeededBuffer(agent, np.random.RandomState(seed))
    return agent


class _SeededCategorical(MaskableCategoricalDistribution):
    def __init__(self, n_actions: int, generator: torch.Generator) -> None:
        super().__init__(n_actions)
        self.generator = generator

    def sample(self) -> torch.Tensor:
        categorical: Any = self.distribution
        return torch.multinomial(categorical.probs, 1, True, generator=self.generator).squeeze(-1)


class _SeededBuffer(MaskableRolloutBuffer):
    def __init__(self, agent: MaskablePPO, rng: np.random.RandomState) -> None:
        super().__init__(
            agent.n_steps,
            agent.observation_space,
            agent.action_space,
            agent.device,
            gae_lambda=agent.gae_lambda,
            gamma=agent.gamma,
            n_envs=agent.n_envs,
        )
        self.rng = rng

    def get(  # type: ignore[override]
        self, batch_size: int | None = None
    ) -> Generator[MaskableRolloutBufferSamples]:
        """The rollout in shuffled minibatches."""
        flat = self.swap_and_flatten
        columns = {
            "observations": flat(self.observations),
            "actions": flat(self.actions),
            "old_values": flat(self.values).ravel(),
            "old_log_prob": flat(self.log_probs).ravel(),
            "advantages": flat(self.advantages).ravel(),
            "returns": flat(self.returns).ravel(),
            "action_masks": flat(self.action_masks),
        }
        order = self.rng.permutation(self.buffer_size * self.n_envs)
        batch_size = batch_size or order.size
        for first in range(0, order.size, batch_size):
            rows = order[first : first + batch_size]
            tensors = {name: self.to_torch(column[rows]) for name, column in columns.items()}
            yield MaskableRolloutBufferSamples(**tensors)


class _TorchThreads:
    """Remembers the program's own number of threads while any learner has lowered it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._usual = 1

    def lower(self) -> None:
        with self._lock:
            if not self._users:
                self._usual = torch.get_num_threads()
            self._users += 1
            torch.set_num_threads(1)

    def restore(self) -> None:
        with self._lock:
            self._users -= 1
            torch.set_num_threads(self._usual)


_torch_threads = _TorchThreads()


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """One thread is fastest for so small a network, and gives the same sums everywhere."""
    _torch_threads.lower()
    try:
        yield
    finally:
        _torch_threads.restore()
