"""Any function of the observation is a policy, and gets an exact score."""

import gymnasium as gym

import token_envs  # noqa: F401  (registers the ids)
from token_agents import evaluate, simulate

env = gym.make("TokenAoII-v0")


def fixed_threshold(observation):
    _, age = observation
    return int(age >= 8)


def thrifty(observation):
    tokens, age = observation
    return int(age >= 19 - 3 * tokens)


def hesitant(observation):
    """A randomised policy returns its probability of updating."""
    _, age = observation
    return min(age / 30, 1.0)


for agent in (fixed_threshold, thrifty, hesitant):
    exact = evaluate(env, agent)
    low, high = simulate(env, agent, slots=5_000, runs=100).interval
    print(
        f"{agent.__name__:<16} cost {exact.cost:.4f}, gap {exact.gap:5.2%}; "
        f"simulated {low:.3f} to {high:.3f}"
    )
