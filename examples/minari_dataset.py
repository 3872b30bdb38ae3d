"""Record the oracle's episodes with Minari, and read them back. Needs the `clients` extra."""

import os
import tempfile

import gymnasium as gym
import minari
import numpy as np

import token_envs  # noqa: F401  (registers the ids)
from token_agents import solve

with tempfile.TemporaryDirectory() as folder:
    os.environ["MINARI_DATASETS_PATH"] = folder  # leave this out to keep the dataset

    env = minari.DataCollector(gym.make("TokenAoII-v0", alpha=0.2), record_infos=True)
    best = solve(env)
    for seed in range(5):
        observation, _ = env.reset(seed=seed)
        truncated = False
        while not truncated:
            observation, _, _, truncated, _ = env.step(best.policy(observation))
    env.create_dataset("token/aoii/oracle-v0", algorithm_name="policy iteration")
    env.close()

    dataset = minari.load_dataset("token/aoii/oracle-v0")
    recovered = solve(dataset.recover_environment())
    episodes = list(dataset.iterate_episodes())
    for episode in episodes:
        assert np.array_equal(
            recovered.policy.predict(episode.observations[:-1])[0], episode.actions
        )
    cost = -np.mean([episode.rewards for episode in episodes])
    print(f"{dataset.total_steps} steps, average AoII {cost:.3f}; optimum {recovered.cost:.3f}")
