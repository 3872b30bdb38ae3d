"""The problems on which papers on exploration and on memory test their methods."""

import gymnasium as gym
import numpy as np

from token_envs import System
from token_envs.env import TokenEnv

RIVER_SWIM_REWARD = 7203 / 16805  # per step, with six states


def river_swim(length=6, seed=None):
    """Strehl and Littman (2008). With a `seed`, the states are numbered at random."""

    def step(place, right):
        if not right:
            return [(max(place - 1, 0), 1.0)]
        if place == 0:
            return [(1, 0.6), (0, 0.4)]
        if place == length - 1:
            return [(place, 0.6), (place - 1, 0.4)]
        return [(place + 1, 0.35), (place, 0.6), (place - 1, 0.05)]

    def cost(place, right):
        return -1.0 * (place == length - 1) if right else -0.005 * (place == 0)

    return _chain(length, 2, step, cost, seed)


def lock(depth=20, n_actions=2, bait=0.0, slip=0.0, seed=None):
    """Each wrong action leads back to the start, and earns the `bait`. The last state earns 1."""
    combination = np.random.default_rng(depth).integers(n_actions, size=depth)

    def step(place, action):
        if place == depth or action != combination[place]:
            return [(0, 1.0)]
        return [(place + 1, 1 - slip), (place, slip)]

    def cost(place, action):
        return -1.0 if place == depth else -bait * (action != combination[place])

    return _chain(depth + 1, n_actions, step, cost, seed)


def _chain(size, n_actions, step, cost, seed):
    names = np.arange(size) if seed is None else np.random.default_rng(seed).permutation(size)
    places = names.argsort()
    system = System(
        fields={"state": range(size)},
        actions=n_actions,
        transition=lambda s, a: [(int(names[to]), p) for to, p in step(places[s.state], a)],
        cost=lambda s, a: cost(places[s.state], a),
        start=int(names[0]),
        budgets=[],
        capped=(),
    )
    return TokenEnv(system)


def grid(side=5):
    """From one corner to the other, and back for nothing. The optimum is 1 − 1 / (2 side − 1)."""
    moves = [(0, 1), (0, -1), (1, 0), (-1, 0), (0, 0)]
    goal = side - 1, side - 1

    def step(state, action):
        ahead = np.clip(np.add(state, moves[action]), 0, side - 1)
        return {(0, 0) if state == goal else tuple(ahead.tolist()): 1}

    system = System(
        fields={"x": range(side), "y": range(side)},
        actions=len(moves),
        transition=step,
        cost=lambda state, action: 0 if state == goal else 10 if action == 4 else 1,
        start=(0, 0),
        budgets=[],
        capped=(),
    )
    return TokenEnv(system)


def restarting(name, **parameters):
    """One of Gymnasium's toy environments, which starts again where it would end."""
    toy = gym.make(next(key for key in gym.registry if key.startswith(name)), **parameters)
    table, start = toy.unwrapped.P, toy.unwrapped.initial_state_distrib
    starts = [(int(state), start[state]) for state in np.flatnonzero(start)]

    def step(state, action):
        outcomes = []
        for p, ahead, _, is_over in table[state.state][action]:
            outcomes += [(to, p * q) for to, q in (starts if is_over else [(int(ahead), 1)])]
        return outcomes

    system = System(
        fields={"state": range(len(table))},
        actions=len(table[0]),
        transition=step,
        cost=lambda s, a: -sum(p * reward for p, _, reward, _ in table[s.state][a]),
        start=dict(starts),
        budgets=[],
        capped=(),
    )
    return TokenEnv(system)


def tiger(accuracy=0.85):
    """Kaelbling, Littman and Cassandra (1998). What is `heard` is door 1 or 2, or else 0."""
    anywhere = {(0, 0): 0.5, (1, 0): 0.5}

    def transition(state, action):
        if action:
            return anywhere
        door = state.tiger
        return {(door, 1 + door): accuracy, (door, 2 - door): 1 - accuracy}

    def cost(state, action):
        return 1 if action == 0 else 100 if action - 1 == state.tiger else -10

    system = System(
        fields={"tiger": range(2), "heard": range(3)},
        actions=("listen", "left", "right"),
        transition=transition,
        cost=cost,
        start=anywhere,
        budgets=[],
        hidden=["tiger"],
    )
    return TokenEnv(system)
