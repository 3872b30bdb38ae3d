"""Learners for one sensor: `q_learning`, `ppo`, `model_based`, `psrl` and `ucrl2`.

Each of those modules has a `Settings` dataclass, and a generator

    learn(env, checkpoints, seed, settings)

that yields one policy for each checkpoint, trained on at most that many steps.
"""
