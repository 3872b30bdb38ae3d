"""Train Tianshou's DQN with action masks, then score it exactly. Needs the `clients` extra."""

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Batch, Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from token_agents import baseline, evaluate
from token_envs.wrappers import TianshouMask


def make_env():
    # With strict=True, a masked action would raise.
    env = gym.make("TokenTwoRateAoI-v0", strict=True)
    highs, box = env.observation_space.nvec - 1, gym.spaces.Box(-2, 2, (4,))
    env = gym.wrappers.TransformObservation(env, lambda o: np.float32(4 * o / highs - 2), box)
    return TianshouMask(gym.wrappers.TransformReward(env, lambda reward: (reward + 4) / 20))


torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002  (Tianshou draws from the global generator)
env, envs = make_env(), DummyVectorEnv([make_env] * 16)
envs.seed(0)
policy = DiscreteQLearningPolicy(
    model=Net(state_shape=4, action_shape=2, hidden_sizes=[64, 64]),
    action_space=env.action_space,
    eps_training=0.2,
)
dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.98, target_update_freq=20)
dqn.run_training(
    OffPolicyTrainerParams(
        training_collector=Collector(
            dqn, envs, VectorReplayBuffer(50_000, 16), exploration_noise=True
        ),
        max_epochs=1,
        epoch_num_steps=30_000,
        collection_step_num_env_steps=160,
        update_step_num_gradient_steps_per_sample=0.1,
        batch_size=256,
        verbose=False,
    )
)


def agent(observation):
    return policy(Batch(obs=Batch([observation]), info={})).act[0]


print(f"DQN    is {evaluate(env, agent).gap:.1%} above the optimum")
print(f"greedy is {evaluate(env, baseline('greedy', env)).gap:.1%} above the optimum")
