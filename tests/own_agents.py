"""Agents as a user would write them, for the benchmark's tests."""

import os
import time
from pathlib import Path

import numpy as np


def guesser(env, checkpoints, seed):
    draw = np.random.default_rng(seed)
    for _ in checkpoints:
        threshold = draw.integers(1, 20)
        yield lambda observation, threshold=threshold: observation[1] >= threshold


def stalling(env, checkpoints, seed):
    while seed >= 2 and Path("stall").exists():
        time.sleep(0.1)
    yield from guesser(env, checkpoints, seed)


def raising(env, checkpoints, seed):
    raise RuntimeError("=out of luck")


def dying(env, checkpoints, seed):
    os._exit(1)


def lazy(env, checkpoints, seed):
    yield lambda _: 1
