"""A model in the form that planners use.

Planners index a state as `system state * levels + level`, where a level is one combination of
the buckets' contents. Their arrays have shape (system states, levels), so that a system state's
values lie side by side in memory.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from token_envs.arrays import Bools, Floats
from token_envs.buckets import next_level
from token_envs.model import Model

from ...support.limits import check_size

MAX_TRANSITIONS = 200_000_000


class Mdp:
    """The two factors of a token MDP: the system's transitions and the buckets' moves.

    A system state that cannot be reached from the start is sent to the start. That changes
    nothing that can happen, and keeps the cost of a separate part out of every bound.
    `whole` leaves such states as they are.

    Attributes:
        transitions: Row `2 * s + a` is the next system state's distribution.
        patterns: For each system state, which set of buckets applies.
        moves: The next level, by pattern, action, refill outcome and level.
        chances: The probability of each refill outcome, by pattern.
    """

    def __init__(self, model: Model, *, whole: bool = False) -> None:
        check_size(model.layout.size)
        system, rows = model.system, model.system.rows
        self.model = model
        self.shape = (system.size, model.layout.size // system.size)
        self.size = model.layout.size
        self.cost = system.cost
        self.allowed: Bools = self.from_table(model.layout.allowed)
        self.transitions = sparse.csr_array(
            (rows.probabilities, rows.successors, rows.bounds), shape=(2 * system.size, system.size)
        )
        both_actions = rows.probabilities, rows.successors, rows.bounds[::2].copy()
        either = sparse.csr_array(both_actions, shape=(system.size, system.size))
        self.reachable = reachable(either, system.start > 0) | whole
        if not self.reachable.all():
            kept = np.repeat(self.reachable, 2).astype(np.float64)
            restart = sparse.csr_array(1 - kept[:, None]) @ sparse.csr_array(system.start[None])
            self.transitions = (sparse.diags_array(kept) @ self.transitions + restart).tocsr()
            self.transitions.eliminate_zeros()
        self._add_buckets()

    def from_table(self, table: Any) -> Any:
        """Rearrange a table of the layout's shape into the planners' order."""
        return np.ascontiguousarray(np.reshape(table, self.shape[::-1]).T)

    def to_table(self, array: Any) -> Any:
        return np.reshape(array, self.shape).T.reshape(self.model.layout.shape)

    @property
    def start(self) -> Floats:
        start = np.zeros(self.shape)
        start[:, 0] = self.model.system.start
        return start

    @cached_property
    def back_edges(self) -> Bools:
        """For each entry of `transitions`, whether the age fails to grow."""
        ages = self.model.system.ages
        origins = np.repeat(ages, np.diff(self.transitions.indptr[::2]))
        return np.asarray(ages[self.transitions.indices] <= origins)

    @cached_property
    def matrix(self) -> Any:
        """All transitions: the idle rows, then the update rows. A masked update's row is empty."""
        entries, levels = self.transitions.tocoo(), self.shape[1]
        state, action = np.divmod(entries.row[:, None, None], 2)
        pattern = self.patterns[state[:, 0, 0]]
        data = (entries.data[:, None] * self.chances[pattern])[..., None]
        data = data * (self.allowed[state[:, 0]] | (action == 0))
        rows = action * self.size + state * levels + np.arange(levels)
        columns = entries.col[:, None, None] * levels + self.moves[pattern, action[:, 0, 0]]
        kept = data > 0
        positions = (np.broadcast_to(rows, data.shape)[kept], columns[kept])
        return sparse.csr_array((data[kept], positions), shape=(2 * self.size, self.size))

    def stage_costs(self, cost: Floats) -> Floats:
        """The cost of each row of `matrix`, shape (2, size). A masked update's is infinite."""
        costs = np.repeat(cost.T, self.shape[1], axis=1)
        costs[1, ~self.allowed.ravel()] = np.inf
        return costs

    def chain(self, policy: Any) -> Any:
        """The transition matrix under a policy, given as update probabilities."""
        chances = np.ravel(policy).astype(np.float64)
        mixing = sparse.diags_array(
            [1 - chances, chances], offsets=[0, self.size], shape=(self.size, 2 * self.size)
        )
        chain = mixing.tocsr() @ self.matrix
        chain.eliminate_zeros()
        return chain

    def _add_buckets(self) -> None:
        buckets, applies = self.model.buckets, self.model.layout.applies
        codes = 2 ** np.arange(len(buckets)) @ applies
        _, examples, patterns = np.unique(codes, return_index=True, return_inverse=True)
        self.patterns = patterns.astype(np.int64)
        # For each pattern, the (arrival, probability) pairs open to each bucket.
        options = [
            [
                [(0, 1 - b.chance), (1, b.chance)] if on and b.chance < 1 else [(int(on), 1.0)]
                for b, on in zip(buckets, applies[:, state], strict=True)
            ]
            for state in examples
        ]
        width = max(math.prod(map(len, pattern)) for pattern in options)
        entries = self.transitions.nnz * width * self.shape[1]
        if entries > MAX_TRANSITIONS:
            raise ValueError(
                f"the model has {self.size:,} states and {entries:,} transitions; the limit is "
                f"{MAX_TRANSITIONS:,} transitions. Lower b_max or the ranges of the fields"
            )
        self.moves = np.zeros((len(options), 2, width, self.shape[1]), np.uint32)
        self.chances = np.zeros((len(options), width))
        for pattern, state in enumerate(examples):
            for outcome, refills in enumerate(itertools.product(*options[pattern])):
                self.chances[pattern, outcome] = math.prod(chance for _, chance in refills)
                for action in (0, 1):
                    moved = np.zeros(1, np.int64)
                    for b, on, (arrival, _) in zip(
                        buckets, applies[:, state], refills, strict=True
                    ):
                        before, spent = np.arange(b.capacity + 1), b.unit * (action and on)
                        after = next_level(before, spent, b.gain * arrival, b.capacity)
                        # A level too low to spend from is masked, so any valid index will do.
                        moved = np.add.outer(moved * before.size, after.clip(0)).ravel()
                    self.moves[pattern, action, outcome] = moved


def reachable(graph: Any, sources: Bools) -> Bools:
    """The nodes to which a sparse graph leads from any of the sources."""
    seen = np.zeros(graph.shape[0], np.bool_)
    for source in np.flatnonzero(sources):
        if not seen[source]:
            seen[breadth_first_order(graph, source, return_predecessors=False)] = True
    return seen
