"""Make an environment, find its optimal policy, and score two others against it."""

import gymnasium as gym

import token_envs  # noqa: F401  (registers the ids)
from token_agents import baseline, evaluate, solve, train

env = gym.make("TokenAoII-v0", alpha=0.1, b_max=5, render_mode="ansi")

best = solve(env)
print(f"optimal average AoII {best.cost:.4f}, at {best.rates[0]:.4f} updates per slot")
print(best.policy.thresholds, end="\n\n")

observation, info = env.reset(seed=0)
for _ in range(100):
    observation, reward, terminated, truncated, info = env.step(best.policy(observation))
print(env.render())

learned = train("q_learning", env, steps=1_000_000, seed=0)
print(f"greedy     is {evaluate(env, baseline('greedy', env)).gap:6.2%} above the optimum")
print(f"Q-learning is {evaluate(env, learned).gap:6.2%} above the optimum")
