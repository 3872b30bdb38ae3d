"""Train with plain Stable-Baselines3, then score the model exactly. Needs the `ppo` extra."""

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

import token_envs  # noqa: F401  (registers the ids)
from token_agents import evaluate
from token_agents.sb3 import VecEnvAdapter

batch = VecEnvAdapter(gym.make_vec("TokenAoII-v0", num_envs=64))
model = MaskablePPO(
    "MlpPolicy",
    VecNormalize(batch, norm_obs=False),
    n_steps=64,
    batch_size=1024,
    n_epochs=4,
    learning_rate=3e-3,
    gae_lambda=0.8,
    seed=0,
)
model.learn(60_000)

score = evaluate(gym.make("TokenAoII-v0"), model)
print(f"cost {score.cost:.4f}, which is {score.gap:.1%} above the optimum")
