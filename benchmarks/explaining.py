"""Time `explain` beside `solve` and `evaluate` together, and compare their peak memory.

Each side has a process of its own, with warm kernels and a fresh model. The exit code is 1 if a
target is missed.
"""

import argparse
import json
import sys
import warnings
from functools import partial

import gymnasium as gym
import shapes
from settings import AOII, TWO_RATE
from speed import env_of
from timing import PEAK_MEMORY, run_process, seconds_text, timed

from token_agents import Policy, evaluate, explain, solve

MOST_TIME = 5
MOST_MEMORY = 2
MODELS = {
    "two-rate, 1,440 states": partial(gym.make, TWO_RATE),
    "two-rate, 17,640 states": partial(gym.make, TWO_RATE, b_max=20),
    "two-rate, 1,036,840 states": partial(gym.make, TWO_RATE, b_max=160),
    "two-rate, no buckets": partial(gym.make, TWO_RATE, b_max=None),
    "AoII, 1,001,000 states": partial(gym.make, AOII, b_max=1000, delta_max=999),
    "garnet(1,000,000)": lambda: env_of(shapes.garnet(1_000_000)),
}


def agent_for(env):
    """It updates from an age of 6, or with no age in every third state."""
    layout = env.unwrapped.model.layout
    observations = layout.observations()
    if layout.age is None:
        return Policy(layout, observations[:, 0] % 3 == 0)
    return Policy(layout, observations[:, list(layout.fields).index(layout.age)] >= 6)


def with_report(env, agent):
    return str(explain(env, agent, discount=0.99))


def solve_and_evaluate(env, agent):
    return solve(env), evaluate(env, agent)


WORK = {"explain": with_report, "peer": solve_and_evaluate}


def measure(name, side):
    """In a process of its own: the seconds and the peak memory."""
    warnings.simplefilter("ignore")
    for env in (gym.make(TWO_RATE, b_max=20), env_of(shapes.garnet(5000))):
        WORK[side](env, agent_for(env))
    env = MODELS[name]()
    seconds, _ = timed(partial(WORK[side], env, agent_for(env)))
    print(json.dumps([seconds, eval(PEAK_MEMORY)]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(*options.measure)

    all_met = True
    for name in MODELS:
        run = partial(run_process, sys.executable, __file__, "--measure", name)
        ours, memory = json.loads(run("explain"))
        peer, peer_memory = json.loads(run("peer"))
        is_met = ours <= MOST_TIME * peer and memory <= MOST_MEMORY * peer_memory
        all_met &= is_met
        print(
            f"{name}: {seconds_text(ours)} against {seconds_text(peer)}, {ours / peer:.2f} times; "
            f"{memory / 1e6:.0f} MB against {peer_memory / 1e6:.0f} MB, "
            f"{memory / peer_memory:.2f} times ({'met' if is_met else 'MISSED'})",
            flush=True,
        )
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
