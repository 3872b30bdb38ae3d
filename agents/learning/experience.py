"""Count what has happened to one sensor, and estimate its model from the counts."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from token_envs.arrays import Bools, Floats, Ints
from token_envs.buckets import Bucket
from token_envs.layout import Layout
from token_envs.model import Model
from token_envs.states import grid
from token_envs.system import Budget, System

from .counts import Counts
from .multipliers import KnownBudgets
from .pooling import Estimate, estimated_transitions

# The probability of a jump home. It keeps an estimate with gaps from falling into parts.
RESTART = 1e-6


class Experience:
    """Counts of the system's transitions and costs, and apart from them of the buckets' refills.

    Attributes:
        states: The fields' values in each system state.
        counts: By system state.
    """

    def __init__(self, layout: Layout, budgets: KnownBudgets | None = None) -> None:
        self.layout = layout
        self.budgets = budgets
        self.states = grid(layout.system_fields)
        self._n_buckets = len(layout.units)
        self._indices = {tuple(state): i for i, state in enumerate(self.states.tolist())}

        shape = layout.possible.shape  # system states and actions
        n_budgets = len(budgets.rates) if budgets else 0
        self.counts = Counts(*shape)
        self._total_spent = np.zeros((n_budgets, *shape))
        # For each bucket, by the room that was left after spending and by what was then added.
        self._refills = [Counter[tuple[int, int]]() for _ in layout.units]

    @property
    def home(self) -> int:
        """The most visited system state, which is where an estimated model starts and restarts.

        The first state would not do. The way back to it may be unknown, and a plan would then wait
        for a restart that never comes.
        """
        return int(self.counts.visits.sum(axis=1).argmax())

    def system_state(self, observation: Ints) -> int:
        """The index of an observation's system state."""
        return self._indices[tuple(observation[self._n_buckets :].tolist())]

    def add(
        self,
        observation: Ints,
        action: int,
        cost: float,
        next_observation: Ints,
        spent: Floats | None = None,
        times: int = 1,
    ) -> None:
        """Count a transition that was seen some `times`, at that `cost` in all."""
        layout = self.layout
        state = self.system_state(observation)
        next_state = self.system_state(next_observation)
        self.counts.add(state, action, cost, next_state, times)
        if self.budgets and spent is not None:
            self._total_spent[:, state, action] += spent

        for k, refills in enumerate(self._refills):
            if layout.applies[k, state]:
                left = int(observation[k] - layout.prices[k, state, action])
                room = layout.shape[k] - 1 - left
                added = int(next_observation[k]) - left
                refills[room, added] += times

    def estimated_model(
        self, transitions: Estimate, costs: Floats, untried_restart: float = RESTART
    ) -> Model:
        """The model with these transitions and costs, and the buckets that the counts suggest.

        An untried pair jumps `home` with the probability `untried_restart`.
        """
        layout = self.layout
        buckets = tuple(self._estimated_bucket(k) for k in range(self._n_buckets))
        system = System(
            fields=layout.system_fields,
            transition=self._with_restarts(transitions.rows, untried_restart),
            cost=costs,
            start=self.states[self.home],
            budgets=self._estimated_budgets(buckets),
            actions=layout.actions,
            allowed=layout.possible,
            age=layout.age,
            idle=layout.fallbacks if layout.idle is None else layout.idle,
        )
        return Model(system, buckets)

    def estimated_transitions(self) -> Estimate:
        """Those of the system alone."""
        fields = list(self.layout.system_fields.values())
        seen = self.counts.transitions()
        return estimated_transitions(fields, self.states, seen, len(self.layout.actions))

    def estimated_costs(self) -> Floats:
        """Mean costs. An untried action gets its state's, and an unvisited state a linear fit's."""
        state_visits = self.counts.visits.sum(axis=1)
        is_visited = state_visits > 0
        state_means = self.counts.total_cost.sum(axis=1) / np.maximum(state_visits, 1)
        design = np.column_stack([np.ones(len(self.states)), self.states])
        coefficients, *_ = np.linalg.lstsq(design[is_visited], state_means[is_visited])
        fallback = np.where(is_visited, state_means, design @ coefficients)

        return np.where(self.counts.visits > 0, self.counts.mean_costs(), fallback[:, None])

    def _with_restarts(self, rows: sparse.csr_array, if_untried: float) -> list[sparse.csr_array]:
        """One matrix for each action."""
        n_actions = len(self.layout.actions)
        chances = np.where(self.counts.visits.ravel() > 0, RESTART, if_untried)
        to_home = np.arange(chances.size), np.full(chances.size, self.home)
        rows = sparse.diags_array(1 - chances) @ rows + sparse.csr_array(
            (chances, to_home), rows.shape
        )
        return [rows[action::n_actions] for action in range(n_actions)]

    def _estimated_bucket(self, k: int) -> Bucket:
        """A refill shows in full only where there is room for a token, and for the largest one."""
        unit = self.layout.units[k]
        size = (self.layout.shape[k] - 1) // unit
        room_needed = max([unit, *(added for _, added in self._refills[k])])
        counts = Counter[int]()
        for (room, added), count in self._refills[k].items():
            if room >= room_needed:
                counts[added] += count

        least = min(counts, default=0)
        most = max(counts, default=0)
        if most == 0:  # no token has been seen yet, so use Laplace's rule of succession
            return Bucket(k, size, unit, increment=1, chance=1 / (counts.total() + 2))
        base = least if least < most else 0
        probability = counts[most] / counts.total()
        return Bucket(k, size, unit, increment=most - base, chance=probability, base=base)

    def _estimated_budgets(self, buckets: Sequence[Bucket]) -> list[Budget]:
        layout = self.layout
        if not self.budgets:
            return [
                Budget(bucket.rate, layout.applies[k], spends=layout.spends[k])
                for k, bucket in enumerate(buckets)
            ]
        rates, applies = self.budgets
        return [
            Budget(rate, applies[k], spends=self._estimated_spends(k, applies[k]))
            for k, rate in enumerate(rates)
        ]

    def _estimated_spends(self, k: int, applies: Bools) -> Floats:
        """An action that is untried in a state spends what it did in the nearest one."""
        spends = np.zeros(self.counts.visits.shape)
        for action, visits in enumerate(self.counts.visits.T):
            tried = np.flatnonzero(applies & (visits > 0))
            if tried.size:
                _, neighbours = KDTree(self.states[tried]).query(self.states)
                nearest = tried[neighbours]
                spends[:, action] = self._total_spent[k, nearest, action] / visits[nearest]
        return spends
