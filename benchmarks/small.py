"""Time small solves and `TokenBucket` beside their peers. The exit code is 1 if a target is missed.

Both sides build their model inside the timed call, and the answers must agree. It needs the
`peers` extra, and takes about eight minutes, nearly all of them Storm's.
"""

import sys
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import peers
import shapes
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from settings import TEN_RATES, TWO_RATE
from speed import optimum, race_solvers, shape_optimum
from timing import timed

from token_agents import solve
from token_envs.wrappers import TokenBucket

LAKES = 5  # each is new, so that each is tried out afresh
LAKE_DISCOUNT = 0.9999


def ratio(ours, peer, rounds):
    """The median of our time over the peer's, in rounds that run them back to back."""
    return float(np.median([timed(ours).seconds / timed(peer).seconds for _ in range(rounds)]))


def taxi():
    shape = shapes.toy_text("Taxi", 0.99)
    ours, peer = partial(shape_optimum, shape), partial(peers.value_iteration, shape)
    race_solvers("Taxi", ours, peer)
    return ratio(partial(timed, ours, 10), partial(timed, peer, 10), rounds=30)


def lake():
    ratios = []
    for seed in range(1 + LAKES):
        options = {"desc": generate_random_map(100, 0.9, seed=seed)}
        ours = timed(partial(lake_optimum, options))
        peer = timed(partial(plain_lake_optimum, options))
        if abs(ours.result - peer.result) > 1e-6:
            raise SystemExit(f"lake {seed}: {ours.result} against {peer.result}")
        ratios.append(ours.seconds / peer.seconds)
    return float(np.median(ratios[1:]))  # the first loads the kernels


def lake_optimum(options):
    return solve(gym.make("FrozenLake-v1", **options), discount=LAKE_DISCOUNT).cost


def plain_lake_optimum(options):
    return peers.value_iteration(shapes.toy_text("FrozenLake", LAKE_DISCOUNT, **options))


def storm(b_max):
    ratios = []
    for rates in TEN_RATES:
        ours = partial(optimum, TWO_RATE, b_max=b_max, **rates)
        race = race_solvers(str(rates), ours, partial(peers.storm, b_max, **rates), repeats=5)
        ratios.append(race.peer / race.ours)
    print(f"  at b_max={b_max}, from {min(ratios):.0f} to {max(ratios):.0f}")
    return float(np.median(ratios))


def bucket():
    def steps(env):
        env.reset(seed=0)
        for _ in range(200):
            env.reset()
            for action in (0, 1, 1, 0, 0, 1, 1, 0):
                env.step(action)

    def seconds_of_steps(env):
        return (
            timed(partial(steps, env)).seconds
            - timed(lambda: [env.reset() for _ in range(200)]).seconds
        )

    bare = gym.make("CartPole-v1")
    rationed = TokenBucket(gym.make("CartPole-v1"), 0.5, idle="hold")
    return float(
        np.median([seconds_of_steps(rationed) / seconds_of_steps(bare) for _ in range(100)])
    )


# Each has its work, its target, and whether more is better.
TARGETS = {
    "Taxi, in plain value iteration's time": (taxi, 5, False),
    "a 100 x 100 lake from gym.make, likewise": (lake, 1, False),
    "a CartPole step under TokenBucket, in a bare step's time": (bucket, 1.5, False),
    "Storm's time over ours, 17,640 states": (partial(storm, 20), 60, True),
    "the same, 67,240 states": (partial(storm, 40), 200, True),
}


def main(words):
    """Run the work whose name holds one of the words, or all of it."""
    warnings.filterwarnings("ignore")
    all_met = True
    for name, (work, target, is_more_better) in TARGETS.items():
        if not words or any(word in name for word in words):
            figure = work()
            is_met = figure >= target if is_more_better else figure <= target
            print(f"{name}: {figure:.3g} (target {target}{'' if is_met else ', MISSED'})")
            all_met &= is_met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
