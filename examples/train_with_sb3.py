"""Train with plain Stable-Baselines3, then score the model exactly. Needs the `ppo` extra."""

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

import token_envs  # noqa: F401  (registers the ids)
from token_agents import evaluate
from token_agents.sb3 import VecEnvAdapter

envs = VecNormalize(VecEnvAdapter(gym.make_vec("TokenAoII-v0", 64, observation="scaled")))
model = MaskablePPO(
    "MlpPolicy",
    envs,
    n_steps=64,
    batch_size=1024,
    n_epochs=4,
    learning_rate=3e-3,
    gae_lambda=0.8,
    ent_coef=0.01,
    seed=0,
)
model.learn(100_000)

# The model is scored through its own wrappers. Sending whenever there is a token has a gap of 26%.
score = evaluate(envs, model)
print(f"cost {score.cost:.4f}, which is {score.gap:.1%} above the optimum")
