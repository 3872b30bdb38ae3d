"""Finite MDPs with no age to sweep. Each is its matrices, its costs, its start and its discount."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from scipy import sparse


class Shape(NamedTuple):
    matrices: list
    cost: np.ndarray  # by state and action
    start: dict | None = None  # by default, state 0
    discount: float = 1.0


def matrix_of(successors, probabilities):
    """From arrays with a row for each state."""
    size, width = successors.shape
    data = np.broadcast_to(probabilities, successors.shape).flatten()
    return sparse.csr_array((data, successors.ravel(), width * np.arange(size + 1)), (size, size))


def garnet(size, actions=4, branching=5):
    """Random successors and costs (Archibald, McKinnon and Thomas, 1995)."""
    rng = np.random.default_rng(0)
    matrices = []
    for _ in range(actions):
        successors = rng.integers(size, size=(size, branching))
        matrices.append(matrix_of(successors, rng.dirichlet(np.ones(branching), size)))
    return Shape(matrices, rng.random((size, actions)))


def sticky(size, stay=0.99):
    """A garnet that mostly stays where it is."""
    matrices, cost, *_ = garnet(size)
    return Shape([stay * sparse.eye_array(size) + (1 - stay) * each for each in matrices], cost)


def queues(length, count, load=0.8):
    """A server picks one of `count` queues in each slot. Queue k costs k × its length^1.5."""
    shape = (length,) * count
    lengths = np.indices(shape).reshape(count, -1).T
    steps = np.eye(count, dtype=int)
    longer = np.ravel_multi_index((lengths[:, None] + steps).T, shape, mode="clip")
    shorter = np.ravel_multi_index((lengths[:, None] - steps).T, shape, mode="clip")
    probabilities = np.append(np.full(count, load / count), 1) / (1 + load)
    matrices = [matrix_of(np.vstack([longer, served]).T, probabilities) for served in shorter]
    cost = lengths**1.5 @ np.arange(1, count + 1)
    return Shape(matrices, np.repeat(cost[:, None], count, axis=1))


def toy_text(name, discount, **options):
    """One of Gymnasium's tables. An episode's end leads to a free state that is never left."""
    env = gym.make(max(known for known in gym.registry if known.startswith(f"{name}-")), **options)
    table = env.unwrapped.P
    end = len(table)
    cost = np.zeros((end + 1, len(table[0])))
    matrices = []
    for action in range(cost.shape[1]):
        entries = [(1.0, end, end)]
        for state in table:
            for probability, successor, reward, ends in table[state][action]:
                entries.append((probability, state, end if ends else successor))
                cost[state, action] -= probability * reward
        data, rows, columns = zip(*entries, strict=True)
        matrices.append(sparse.csr_array((data, (rows, columns)), (end + 1, end + 1)))
    start = env.unwrapped.initial_state_distrib
    starts = {state: start[state] for state in np.flatnonzero(start).tolist()}
    return Shape(matrices, cost, starts, discount)


def frozen_lake(side, discount):
    return toy_text("FrozenLake", discount, desc=generate_random_map(side, 0.9, seed=0))
