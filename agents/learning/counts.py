"""The sufficient statistics of a finite MDP, which every learner of a model keeps."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats, Ints


class Transitions(NamedTuple):
    """The distinct transitions that have been seen, in order, and how often each has."""

    pairs: Ints
    next_states: Ints
    counts: Floats


class Counts:
    """N(s, a), N(s, a, s') and the costs met. A *pair* is the number  s × actions + a.

    Attributes:
        steps: All that have been counted.
        visits: N(s, a), by state and action.
        total_cost: Likewise, the sum of the costs.
    """

    def __init__(self, n_states: int, n_actions: int) -> None:
        self.steps = 0
        self.visits = np.zeros((n_states, n_actions))
        self.total_cost = np.zeros((n_states, n_actions))
        self._total_square = 0.0  # of the costs
        self._transitions = Counter[int]()  # by  pair × states + next state

    def add(self, state: int, action: int, cost: float, next_state: int, times: int = 1) -> None:
        """Count a transition that was seen some `times`, at that `cost` in all."""
        n_states, n_actions = self.visits.shape
        self.steps += times
        self.visits[state, action] += times
        self.total_cost[state, action] += cost
        self._total_square += cost**2 / times
        self._transitions[(state * n_actions + action) * n_states + next_state] += times

    def add_all(self, pairs: Ints, costs: Floats, next_states: Ints) -> None:
        """Count many steps at once."""
        self.steps += pairs.size
        np.add.at(self.visits.ravel(), pairs, 1.0)
        np.add.at(self.total_cost.ravel(), pairs, costs)
        self._total_square += float(costs @ costs)
        self._transitions.update((pairs * len(self.visits) + next_states).tolist())

    def mean_costs(self) -> Floats:
        """By state and action. An untried pair's is 0."""
        return np.asarray(self.total_cost / np.maximum(self.visits, 1))

    def cost_variance(self) -> float:
        """That of a cost about its pair's mean, pooled over the pairs."""
        residual = self._total_square - float(np.vdot(self.total_cost, self.mean_costs()))
        degrees_of_freedom = self.steps - int(np.count_nonzero(self.visits))
        return max(residual, 0) / max(degrees_of_freedom, 1)

    def transitions(self) -> Transitions:
        """N(s, a, s'), where it is not 0."""
        keys = np.fromiter(self._transitions, np.int64)
        counts = np.fromiter(self._transitions.values(), np.float64)
        order = keys.argsort()
        pairs, next_states = np.divmod(keys[order], len(self.visits))
        return Transitions(pairs, next_states, counts[order])
