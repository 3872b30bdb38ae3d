"""Random systems with a hidden field, and the cost of every small controller, found naively."""

import itertools
from typing import NamedTuple

import numpy as np

from token_envs import Budget, System
from token_envs.env import TokenEnv

LOSSY, BURSTY = "TokenLossyAck-v0", "TokenGilbertElliott-v0"


class Drawn(NamedTuple):
    """States are numbered hidden × n_shown + shown."""

    transitions: np.ndarray  # by action, state and state
    costs: np.ndarray  # by state and action
    start: np.ndarray
    n_shown: int
    rate: float | None

    def env(self, **options):
        fields = {"secret": range(self.start.size // self.n_shown), "sign": range(self.n_shown)}
        system = System(
            fields=fields,
            transition=self.transitions,
            cost=self.costs,
            start={divmod(s, self.n_shown): p for s, p in enumerate(self.start) if p},
            budgets=[Budget(self.rate)] if self.rate else [],
            actions=len(self.transitions),
            capped=(),
            hidden=["secret"],
        )
        return TokenEnv(system, **options)


def drawn(seed, n_hidden=3, n_shown=2, n_actions=2, density=0.5, rate=None):
    rng = np.random.default_rng(seed)
    n = n_hidden * n_shown
    weights = rng.exponential(size=(n_actions * n + 1, n)) ** 2
    weights *= rng.random(weights.shape) < density
    weights[np.arange(len(weights)), rng.integers(n, size=len(weights))] += 0.1
    weights /= weights.sum(axis=1, keepdims=True)
    costs = rng.uniform(-1, 4, (n, n_actions))
    return Drawn(weights[1:].reshape(n_actions, n, n), costs, weights[0], n_shown, rate)


def small_controllers(system, n_nodes=2, discount=1.0, most=300):
    """The costs and rates of deterministic controllers that read the visible field. No buckets."""
    n_actions, n, _ = system.transitions.shape
    choices = list(itertools.product(range(n_actions), range(n_nodes)))
    tables = list(itertools.product(choices, repeat=n_nodes * system.n_shown))
    if len(tables) > most:
        tables = [tables[i] for i in np.random.default_rng(0).permutation(len(tables))[:most]]

    chains = np.zeros((len(tables), n_nodes, n, n_nodes, n))
    amounts = np.zeros((len(tables), n_nodes, n, 2))
    for i, table in enumerate(tables):
        for node, state in itertools.product(range(n_nodes), range(n)):
            action, next_node = table[node * system.n_shown + state % system.n_shown]
            chains[i, node, state, next_node] = system.transitions[action, state]
            amounts[i, node, state] = system.costs[state, action], action > 0
    size = n_nodes * n
    start = np.pad(system.start, (0, size - n))
    chains = discount * chains.reshape(-1, size, size) + (1 - discount) * start
    chains = (chains + np.eye(size)) / 2
    for _ in range(50):
        chains = chains @ chains
        chains /= chains.sum(axis=-1, keepdims=True)
    return np.einsum("s,ist,itk->ki", start, chains, amounts.reshape(-1, size, 2))


def run(env, controller, slots, seed=0):
    """Each slot's cost and charges, in one unbroken run of the real environment."""
    env = env.unwrapped
    controller.reset()
    observation, _ = env.reset(seed=seed)
    rows = []
    for _ in range(slots):
        observation, reward, _, _, info = env.step(controller(observation))
        assert not info["invalid_action"]
        rows.append([-reward, *info["cost"]])
    return np.array(rows)
