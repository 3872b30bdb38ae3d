"""Agents as a user would write them, for the benchmark's tests."""

import contextlib
import itertools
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
    yield lambda _: 1
    os._exit(1)


def lazy(env, checkpoints, seed):
    yield lambda _: 1


def hanging(env, checkpoints, seed):
    """It signs in, so that a test can find its process."""
    yield lambda _: 1
    if folder := os.environ.get("SIGN_IN"):
        Path(folder, f"{os.getpid()}.pid").touch()
    while True:
        with contextlib.suppress(Exception):
            time.sleep(0.05)


def deaf(env, checkpoints, seed):
    yield lambda _: 1
    sum(itertools.repeat(0))  # one call into C, which never looks for a signal
