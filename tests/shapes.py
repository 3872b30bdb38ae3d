"""Finite MDPs of many shapes, as matrices and costs, and plain value iteration to check them by."""

import gymnasium as gym
import numpy as np
from scipy import sparse

from token_envs import System
from token_envs.env import TokenEnv


def env_of(matrices, cost, start=0, budgets=(), **options):
    system = System(
        fields={"s": range(len(cost))},
        actions=len(matrices),
        transition=matrices,
        cost=cost,
        start=start,
        budgets=list(budgets),
    )
    return TokenEnv(system, **options)


def matrix_of(successors, probabilities):
    """From arrays with a row for each state."""
    size, width = successors.shape
    data = np.broadcast_to(probabilities, successors.shape).ravel()
    return sparse.csr_array((data, successors.ravel(), width * np.arange(size + 1)), (size, size))


def well_connected(size, seed=0, actions=3, width=4):
    rng = np.random.default_rng(seed)
    matrices = [
        matrix_of(rng.integers(size, size=(size, width)), rng.dirichlet(np.ones(width), size))
        for _ in range(actions)
    ]
    return matrices, rng.random((size, actions))


def sticky(size, stay=0.995):
    """The same, but slow: it mostly stays where it is."""
    matrices, cost = well_connected(size)
    return [stay * sparse.eye_array(size) + (1 - stay) * matrix for matrix in matrices], cost


def grid(*shape, push=0.3):
    """A random walk, which each action pushes down one axis. Far from the origin is dear."""
    position = np.indices(shape).reshape(len(shape), -1).T
    steps = np.vstack([-np.eye(len(shape), dtype=int), np.eye(len(shape), dtype=int)])
    neighbours = np.ravel_multi_index((position[:, None] + steps).T, shape, mode="clip").T
    pushes = push * np.eye(len(shape), len(steps)) + (1 - push) / len(steps)
    cost = np.sqrt(position + 1.0) @ np.arange(1, len(shape) + 1)
    return [matrix_of(neighbours, weights) for weights in pushes], cost


def maze(side, seed=0):
    """Certain moves among walls. The far corner is free, and leads back to the first."""
    is_wall = np.random.default_rng(seed).random(side**2) < 0.2
    is_wall[[0, 1, side, -1, -2, -1 - side]] = False
    own = np.arange(side**2)
    matrices = []
    for step in ((0, 1), (1, 0), (0, -1), (-1, 0)):
        moved = np.add(np.divmod(own, side), np.array(step)[:, None])
        target = np.ravel_multi_index(moved, (side, side), mode="clip")
        target = np.where(is_wall[target], own, target)
        target[-1] = 0
        matrices.append(matrix_of(target[:, None], 1.0))
    return matrices, np.where(own == own[-1], -side, 1.0)


def two_worlds(size, there, back):
    """Two well-connected halves with rare ways between. The second is dearer by 1."""
    (first, _), (second, _) = well_connected(size, 1, 1), well_connected(size, 2, 1)
    across = sparse.eye_array(size)
    chain = sparse.block_array(
        [[(1 - there) * first[0], there * across], [back * across, (1 - back) * second[0]]]
    )
    return [chain, chain], np.repeat([0.0, 1.0], size)


def toy_text(name, **options):
    """One of Gymnasium's tables. A state that ends an episode is free, and never left."""
    env = gym.make(max(known for known in gym.registry if known.startswith(f"{name}-")), **options)
    table, start = env.unwrapped.P, env.unwrapped.initial_state_distrib
    size, actions = len(table) + 1, len(table[0])
    matrices = [sparse.lil_array((size, size)) for _ in range(actions)]
    cost = np.zeros((size, actions))
    for action, matrix in enumerate(matrices):
        matrix[-1, -1] = 1
        for state in table:
            for probability, successor, reward, ends in table[state][action]:
                matrix[state, -1 if ends else successor] += probability
                cost[state, action] -= probability * reward
    return matrices, cost, {state: start[state] for state in np.flatnonzero(start).tolist()}


def value_iteration(matrices, cost, start=0, discount=1.0):
    """The optimal cost per slot."""
    cost = np.broadcast_to(np.reshape(cost, (len(cost), -1)), (len(cost), len(matrices)))
    stacked = sparse.vstack(matrices, "csr")
    values = np.zeros(len(cost))
    while True:
        backup = (cost.T + discount * (stacked @ values).reshape(len(matrices), -1)).min(axis=0)
        change = backup - values
        if discount == 1 and np.ptp(change) < 1e-10:
            return change.mean()
        if discount < 1 and abs(change).max() < 1e-12:
            start = start if isinstance(start, dict) else {start: 1}
            return (1 - discount) * sum(p * backup[state] for state, p in start.items())
        values += change if discount < 1 else 0.9 * (change - change[0])
