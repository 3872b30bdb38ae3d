"""PPO with windows of 1 and 4, and sb3-contrib's RecurrentPPO, on the suite of hidden tasks.

    python benchmarks/hidden_learners.py FOLDER

Each takes a million steps. It runs for about an hour on one core, and resumes if it is stopped.
The settings of RecurrentPPO were checked on lossy-ack, with seed 100.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sb3_contrib import RecurrentPPO

from token_agents import benchmark, train
from token_agents.benchmarking.report import as_text

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from stuck_agent import falling, network_inputs

STEPS = 1_000_000
AIM = 0.05
RECURRENT = {
    "n_steps": 64,
    "batch_size": 1024,
    "n_epochs": 2,
    "gamma": 0.999,
    "gae_lambda": 0.9,
    "ent_coef": 0.005,
    "learning_rate": falling(0.01),
    "policy_kwargs": {"lstm_hidden_size": 32, "net_arch": [32]},
}


def windowed_ppo(window, env, checkpoints, seed):
    return train("ppo", env, checkpoints[-1], seed, window=window)


def recurrent_ppo(env, checkpoints, seed, **changes):
    torch.set_num_threads(1)
    model = RecurrentPPO(
        "MlpLstmPolicy", network_inputs(env.spec), seed=seed, **RECURRENT | changes
    )
    return model.learn(checkpoints[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the folder to write to")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()

    agents = {f"ppo, window {window}": partial(windowed_ppo, window) for window in (1, 4)}
    agents["RecurrentPPO"] = recurrent_ppo
    results = benchmark(
        options.out, agents, suite="hidden-v1", seeds=5, steps=STEPS, jobs=options.jobs
    )
    print(as_text(results))
    missed = [
        task
        for task in results.references
        if min(np.median(results.gaps(task, agent)[STEPS]) for agent in agents) > AIM
    ]
    print(f"No median is within {AIM:.0%} on {', '.join(missed)}." if missed else "The aim is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
