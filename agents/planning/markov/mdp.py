"""A model in the form that planners use.

Planners index a state as `system state * levels + level`, where a level is one combination of
the buckets' contents. Their arrays have shape (system states, levels), so that a system state's
values lie side by side in memory. A deterministic policy is such an array of actions. Any policy
can be given as *chances*, with one such array for each action.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from token_envs.arrays import Actions, Bools, Floats
from token_envs.buckets import Bucket, next_level
from token_envs.model import Model

from ...policies.limits import MAX_STATES, check_size
from .chains import reachable
from .elimination import origins_of

MAX_TRANSITIONS = 200_000_000


class Mdp:
    """The two factors of a token MDP: the system's transitions and the buckets' moves.

    A system state that cannot be reached from the start is sent to the start. That changes
    nothing that can happen, and keeps the cost of a separate part out of every bound.
    `whole` leaves such states as they are.

    A discount is a chance, `restart`, of going back to the start with empty buckets in each slot.
    The average cost of that chain is the discounted cost per slot.

    Attributes:
        transitions: Row `actions * s + a` is the next system state's distribution, less `restart`.
        patterns: For each system state, its way of treating the buckets.
        moves: The next level, by pattern, action, refill outcome and level.
        refills: The probability of each refill outcome, by pattern.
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
        self.actions, self.restart = len(system.actions), 1 - model.discount
        self.transitions = sparse.csr_array(
            (rows.probabilities, rows.successors, rows.bounds), (system.cost.size, system.size)
        )
        any_action = rows.probabilities, rows.successors, rows.bounds[:: self.actions].copy()
        graph = sparse.csr_array(any_action, shape=(system.size, system.size))
        self.reachable = reachable(graph, system.start > 0) | whole
        if not self.reachable.all():
            kept = np.repeat(self.reachable, self.actions).astype(np.float64)
            home = sparse.csr_array(1 - kept[:, None]) @ sparse.csr_array(system.start[None])
            self.transitions = (sparse.diags_array(kept) @ self.transitions + home).tocsr()
            self.transitions.eliminate_zeros()
        if self.restart:
            self.transitions = self.transitions * model.discount
        self._add_buckets()

    def from_table(self, table: Any) -> Any:
        """Rearrange a table of the layout's shape and then the actions into the planners' order."""
        return np.ascontiguousarray(np.reshape(table, (*self.shape[::-1], self.actions)).T)

    def to_table(self, array: Any) -> Any:
        """The way back, for one array or for one of each action."""
        return np.transpose(array).reshape(*self.model.layout.shape, *np.shape(array)[:-2])

    def chances(self, policy: Actions, kind: Any = np.float64) -> Any:
        taken = policy == np.arange(self.actions, dtype=np.uint8)[:, None, None]
        return taken.astype(kind, copy=False)

    @property
    def start(self) -> Floats:
        start = np.zeros(self.shape)
        start[:, 0] = self.model.system.start
        return start

    @cached_property
    def choices(self) -> Bools:
        """Which actions each state allows: shape (actions, *shape)."""
        return np.asarray(self.from_table(self.model.layout.masks))

    @cached_property
    def matrix(self) -> Any:
        """All transitions, in one block of rows for each action. A masked action's row is empty."""
        return self._assembled(self.choices, stacked=True)

    def chain(self, chances: Floats) -> Any:
        """The transition matrix under a policy."""
        return self._assembled(chances, stacked=False)

    def _assembled(self, weights: Any, stacked: bool) -> Any:
        """Each action's rows times its `weights`: one block below the other, or their sum."""
        rows, levels = self.transitions, self.shape[1]
        state, action = np.divmod(origins_of(rows).astype(np.int32), self.actions)
        pattern = self.patterns[state]
        data = rows.data[:, None] * self.refills[pattern]
        data = data[..., None] * weights[action, state, None]
        origins = (stacked * action * self.size + state * levels)[:, None, None]
        origins = origins + np.arange(levels, dtype=np.int32)
        targets = self.moves[pattern, action].view(np.int32)
        targets += (rows.indices * levels).astype(np.int32)[:, None, None]
        kept, height = data > 0, self.size * (self.actions if stacked else 1)
        positions = np.broadcast_to(origins, data.shape)[kept], targets[kept]
        matrix = sparse.csr_array((data[kept], positions), shape=(height, self.size))
        if self.restart:
            leaving = self.restart * (weights if stacked else weights.sum(axis=0)).reshape(-1, 1)
            matrix += sparse.csr_array(leaving) @ sparse.csr_array(self.start.reshape(1, -1))
        return matrix

    def _add_buckets(self) -> None:
        buckets, layout = self.model.buckets, self.model.layout
        examples, self.patterns = layout.patterns
        # For each pattern, the (amount, probability) pairs by which each bucket may be refilled.
        options = [
            [_arrivals(b) if on else [(0, 1.0)] for b, on in zip(buckets, applies, strict=True)]
            for applies in layout.applies.T[examples]
        ]
        width = max(math.prod(map(len, pattern)) for pattern in options)
        self.moves = np.zeros((len(options), self.actions, width, self.shape[1]), np.uint32)
        self.refills = np.zeros((len(options), width))
        for pattern, state in enumerate(examples):
            for outcome, arrivals in enumerate(itertools.product(*options[pattern])):
                self.refills[pattern, outcome] = math.prod(chance for _, chance in arrivals)
                moved = np.zeros((self.actions, 1), np.int64)
                for b, prices, (amount, _) in zip(buckets, layout.prices, arrivals, strict=True):
                    before = np.arange(b.capacity + 1)
                    # A level too low to spend from is masked, so any valid index will do.
                    after = next_level(before, prices[state, :, None], amount, b.capacity).clip(0)
                    moved = (moved[..., None] * before.size + after[:, None]).reshape(
                        len(after), -1
                    )
                self.moves[pattern, :, outcome] = moved


def _arrivals(bucket: Bucket) -> list[tuple[int, float]]:
    more = bucket.base + bucket.gain, bucket.chance
    return [(bucket.base, 1 - bucket.chance), more] if bucket.chance < 1 else [more]


def transitions_in(model: Model) -> int:
    """At most: each of the system's, times the ways that the buckets refill, times the levels."""
    chancy = np.array([bucket.chance < 1 for bucket in model.buckets], np.int64)
    outcomes = 2 ** int((chancy @ model.layout.applies).max())
    system = model.system
    restarts = (model.discount < 1) * system.cost.size * np.count_nonzero(system.start)
    return int(system.rows.successors.size * outcomes + restarts) * (
        model.layout.size // system.size
    )


def fits(model: Model) -> bool:
    return model.layout.size <= MAX_STATES and transitions_in(model) <= MAX_TRANSITIONS
