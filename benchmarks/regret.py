"""The regret of all five learners on AoII, the two-rate system and RiverSwim.

    python benchmarks/regret.py FOLDER

Each run is one unbroken trajectory of 1e5 steps. The folder gets the tables, and `regret.png`.
"""

import sys

import gymnasium as gym
from classics import river_swim
from settings import AOII, TWO_RATE

from token_agents import benchmark
from token_agents.benchmarking.report import as_text

LEARNERS = ["model_based", "q_learning", "ppo", "psrl", "ucrl2"]

if __name__ == "__main__":
    tasks = {"AoII": gym.make(AOII), "two-rate": gym.make(TWO_RATE), "RiverSwim": river_swim()}
    print(as_text(benchmark(sys.argv[1], LEARNERS, tasks, seeds=5, steps=100_000, unbroken=True)))
