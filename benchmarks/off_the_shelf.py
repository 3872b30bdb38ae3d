"""Score DQN, A2C, PPO and MaskablePPO, at their defaults and with the changes of docs/stuck.md.

    python benchmarks/off_the_shelf.py results

It takes about half an hour on two cores, and resumes if it is stopped.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO

from token_agents import benchmark

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from stuck_agent import LESS_NOISE, falling, network_inputs

TASKS = ["aoii", "two-rate"]
ALGORITHMS = {"DQN": DQN, "A2C": A2C, "PPO": PPO, "MaskablePPO": MaskablePPO}
# The guide's batches and learning rate, as each algorithm spells them.
CHANGES = {
    "DQN": {
        "batch_size": 1024,
        "n_steps": 3,
        "target_update_interval": 1024,
        "learning_rate": falling(0.003),
    },
    "A2C": {"n_steps": 8, "gae_lambda": 0.8, "ent_coef": 0.001, "learning_rate": falling(0.003)},
    "PPO": LESS_NOISE,
    "MaskablePPO": LESS_NOISE,
}


def at_the_defaults(name, env, checkpoints, seed):
    model = ALGORITHMS[name]("MlpPolicy", env, seed=seed)
    return model.learn(checkpoints[-1])


def with_the_changes(name, env, checkpoints, seed):
    envs = network_inputs(env.spec)
    model = ALGORITHMS[name]("MlpPolicy", envs, seed=seed, gamma=0.999, **CHANGES[name])
    return model.learn(checkpoints[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the folder to write to")
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(5)))
    options = parser.parse_args()

    for train, steps in ((with_the_changes, 500_000), (at_the_defaults, 40_000)):
        agents = {name: partial(train, name) for name in ALGORITHMS}
        folder = options.out / train.__name__
        benchmark(folder, agents, TASKS, seeds=options.seeds, steps=steps, progress=True)
        print((folder / "summary.md").read_text("utf-8"))


if __name__ == "__main__":
    main()
