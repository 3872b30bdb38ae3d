"""Time `solve` beside itself on the same system with `capped=()`, which measures no cap.

Ours must also find the caps from the tables. The two sides take turns, each on a fresh model, and
the least time of each counts. The exit code is 1 if a target is missed.
"""

import sys
import warnings
from functools import partial

import gymnasium as gym
import shapes
from settings import AOII, TWO_RATE
from speed import env_of
from timing import seconds_text, timed

from token_agents import solve
from token_envs import Budget, System
from token_envs.env import TokenEnv

MOST_TIME = 1.2
SECONDS = 6  # for each model, or else the fewest rounds
FEWEST_ROUNDS = 3


def two_ages(cap):
    def step(state, action):
        older = min(state.first + 1, cap), min(state.second + 1, cap)
        p1, p2 = 0.9 * (action == 1), 0.02 * (action == 2)
        return [((1, older[1]), p1), ((older[0], 1), p2), (older, 1 - p1 - p2)]

    system = System(
        fields={"first": range(1, cap + 1), "second": range(1, cap + 1)},
        actions=3,
        transition=step,
        cost=lambda state, action: state.first + state.second,
        start=(1, 1),
        budgets=[],
    )
    return TokenEnv(system)


def queues(length, count):
    shape = shapes.queues(length, count)
    size = round(len(shape.cost) ** (1 / count))
    system = System(
        fields={f"queue{k}": range(size) for k in range(count)},
        actions=len(shape.matrices),
        transition=shape.matrices,
        cost=shape.cost,
        start=(0,) * count,
        budgets=[],
    )
    return TokenEnv(system)


def with_cost(cost, b_max):
    system = System(
        fields={"age": range(1, 41)},
        transition=lambda state, send: [(1, 0.5 * send), (min(state.age + 1, 40), 1 - 0.5 * send)],
        cost=lambda state, send: cost(state.age),
        start=1,
        budgets=[Budget(0.2)],
    )
    return TokenEnv(system, b_max=b_max)


MODELS = {
    "AoII": partial(gym.make, AOII),
    "AoII, no buckets": partial(gym.make, AOII, b_max=None),
    "AoII, 31,031 states": partial(gym.make, AOII, b_max=1000),
    "AoII, 1,001,000 states": partial(gym.make, AOII, b_max=1000, delta_max=999),
    "two-rate": partial(gym.make, TWO_RATE),
    "two-rate, 17,640 states": partial(gym.make, TWO_RATE, b_max=20),
    "two-rate, 1,036,840 states": partial(gym.make, TWO_RATE, b_max=160),
    "a quadratic cost, 40,040 states": partial(with_cost, lambda age: age**2, 1000),
    "a geometric cost, 40,040 states": partial(with_cost, lambda age: 1.05**age, 1000),
    "two ages, 400 states": partial(two_ages, 20),
    "two ages, 40,000 states": partial(two_ages, 200),
    "three queues of 40": partial(queues, 40, 3),
    "garnet(100,000)": lambda: env_of(shapes.garnet(100_000)),
}


def seconds_to_solve(make, capped):
    env = make()
    system = env.unwrapped.model.system
    system._declared_caps = capped
    for found in ("_caps", "_is_at_cap"):
        vars(system).pop(found, None)
    return timed(partial(solve, env)).seconds


def main():
    warnings.simplefilter("ignore")
    all_met = True
    for name, make in MODELS.items():
        ours, peer = [], []
        while len(ours) < FEWEST_ROUNDS or sum(ours + peer) < SECONDS:
            ours.append(seconds_to_solve(make, None))
            peer.append(seconds_to_solve(make, ()))
        ratio = min(ours) / min(peer)
        all_met &= ratio <= MOST_TIME
        print(
            f"{name}: {seconds_text(min(ours))} against {seconds_text(min(peer))}, {ratio:.2f} "
            f"times ({'met' if ratio <= MOST_TIME else 'MISSED'})",
            flush=True,
        )
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
