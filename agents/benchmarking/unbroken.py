"""Train along one unbroken trajectory, as the theory of regret assumes."""

from gymnasium import Wrapper
from gymnasium.wrappers import TimeLimit

from token_envs.arrays import Env

FEWEST_UPDATES = 120
ROLLOUTS = (32, 8192)  # PPO's steps between two updates, as on its usual copies


def without_time_limit(env: Env) -> Env:
    """Take every `TimeLimit` out of a stack, in place."""
    if isinstance(env, TimeLimit):
        return without_time_limit(env.env)
    if isinstance(env, Wrapper):
        env.env = without_time_limit(env.env)
    return env


def unbroken_settings(learner: str, steps: int) -> dict[str, int]:
    """Those under which a built-in learner steps one copy."""
    if learner == "ppo":
        shortest, longest = ROLLOUTS
        return {"copies": 1, "rollout": min(max(steps // FEWEST_UPDATES, shortest), longest)}
    return {"copies": 1} if learner == "q_learning" else {}
