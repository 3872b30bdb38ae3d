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

from token_envs.arrays import Bools, Floats
from token_envs.buckets import next_level
from token_envs.model import Model

from ...support.limits import MAX_STATES, check_size
from .chains import reachable
from .elimination import origins_of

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
        if not fits(model):
            raise ValueError(
                f"the model has {model.layout.size:,} states and {transitions_in(model):,} "
                f"transitions; the limit is {MAX_TRANSITIONS:,} transitions. Lower b_max or the "
                "ranges of the fields"
            )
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
    def choices(self) -> Bools:
        """Which actions each state allows: shape (2, *shape)."""
        return np.stack([np.ones_like(self.allowed), self.allowed])

    @cached_property
    def matrix(self) -> Any:
        """All transitions: the idle rows, then the update rows. A masked update's row is empty."""
        return self._assembled(self.choices, 2)

    def chain(self, policy: Any) -> Any:
        """The transition matrix under a policy, given as update probabilities."""
        chances = np.reshape(policy, self.shape).astype(np.float64)
        return self._assembled(np.stack([1 - chances, chances]), 1)

    def _assembled(self, weights: Any, blocks: int) -> Any:
        """Each action's rows times its `weights`: one block below the other, or their sum."""
        rows, levels = self.transitions, self.shape[1]
        state, action = np.divmod(origins_of(rows).astype(np.int32), 2)
        pattern = self.patterns[state]
        data = (rows.data[:, None] * self.chances[pattern])[..., None] * weights[
            action, state, None
        ]
        origins = ((blocks - 1) * action * self.size + state * levels)[:, None, None]
        origins = origins + np.arange(levels, dtype=np.int32)
        targets = self.moves[pattern, action].view(np.int32)
        targets += (rows.indices * levels).astype(np.int32)[:, None, None]
        kept = data > 0
        positions = np.broadcast_to(origins, data.shape)[kept], targets[kept]
        return sparse.csr_array((data[kept], positions), shape=(blocks * self.size, self.size))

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


def transitions_in(model: Model) -> int:
    """At most: each of the system's, times the ways that the buckets refill, times the levels."""
    chancy = np.array([bucket.chance < 1 for bucket in model.buckets], np.int64)
    outcomes = 2 ** int((chancy @ model.layout.applies).max())
    return int(
        model.system.rows.successors.size * outcomes * (model.layout.size // model.system.size)
    )


def fits(model: Model) -> bool:
    return model.layout.size <= MAX_STATES and transitions_in(model) <= MAX_TRANSITIONS
