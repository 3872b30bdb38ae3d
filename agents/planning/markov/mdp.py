"""A token MDP as its two factors: the system's transitions, and the buckets' moves.

    P(b', s' | b, s, a) = P(b' | b, s, a) P(s' | s, a)

A *level* is one combination of the buckets' contents. Planners number a state as
`system state × levels + level`, so that the values of one system state lie side by side in memory.
A policy is an array of actions by state, or of *probabilities* by action and state.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import sparse

from token_envs.arrays import Actions, Array, Bools, Floats, Ints
from token_envs.buckets import next_level, refills_of
from token_envs.model import Model

from ...policies.base import MAX_STATES, check_size
from .bellman import one_hot
from .graphs import Parts, reachable
from .matrices import Matrix, blocks_of, csr, origins_of, scaled_rows, stacked
from .sparse_mdp import SparseMdp

MAX_TRANSITIONS = 200_000_000


class Mdp:
    """A model in the form that planners use.

    A system state that cannot be reached from the start is sent to the start. That changes nothing
    that can happen, and keeps the cost of a separate part out of every bound. `whole` leaves such
    states as they are.

    Attributes:
        shape: The numbers of system states and of levels.
        restart: 1 − discount. See `SparseMdp`.
        reachable: By system state.
        transitions: Row `n_actions × s + a` is the next system state's distribution, discounted.
        patterns: For each system state, its way of treating the buckets.
        moves: The next level, by pattern, action, refill outcome and level.
        refills: The probability of each refill outcome, by pattern.
        n_nodes: Those of a controller, if the levels hold one's memory.
    """

    n_nodes = 1

    def __init__(self, model: Model, *, whole: bool = False) -> None:
        _check_limits(model)
        system = model.system
        self.model = model
        self.size = model.state_layout.size
        self.shape = (system.size, self.size // system.size)
        self.cost = system.cost
        self.n_actions = len(system.actions)
        self.restart = 1 - model.discount

        bounds, successors, probabilities = system.rows
        self.transitions = csr(probabilities, successors, bounds, system.size)
        self.reachable = np.ones(system.size, np.bool_)
        if not whole:
            self._send_unreachable_states_to_start()
        if self.restart:
            self.transitions = self.transitions * model.discount

        examples, self.patterns = model.state_layout.patterns
        self.moves, self.refills = _bucket_moves(model, examples)

    def from_table(self, table: Array) -> Array:
        """Rearrange a table of the layout's shape and then the actions, by action and state."""
        by_node = table.reshape(self.n_nodes, -1, self.shape[0], self.n_actions)
        return np.ascontiguousarray(by_node.T).reshape(self.n_actions, *self.shape)

    def to_table(self, array: Array) -> Array:
        """The way back, for an array by state or by action and state."""
        return array.T.reshape(*self.model.state_layout.shape, *array.shape[:-2])

    def numbers_of(self, indices: Ints) -> Ints:
        """The planners' number of each state, from its index in a flattened table."""
        levels, system_states = np.divmod(indices, self.shape[0])
        return np.asarray(system_states * self.shape[1] + levels)

    def probabilities(self, policy: Actions) -> Floats:
        """A deterministic policy, by action and state."""
        return one_hot(policy, self.n_actions).astype(np.float64)

    def costs_under(self, probabilities: Floats, cost: Floats | None = None) -> Floats:
        """The expected cost of a slot in each state, under a policy. By default, the system's."""
        cost = self.cost if cost is None else cost
        return np.asarray(np.einsum("asl,sa->sl", probabilities, cost))

    @property
    def level_axes(self) -> int:
        """How many things a level combines: each bucket, and any memory."""
        return len(self.model.buckets) + (self.n_nodes > 1)

    @property
    def shown_reachable(self) -> Bools:
        """`reachable`, by the value of the system's visible fields."""
        if not self.model.system.hidden:
            return self.reachable
        return np.bincount(self.model.view.indices[: self.shape[0]], self.reachable) > 0

    @property
    def start(self) -> Floats:
        """The start distribution, in which the buckets are empty."""
        start = np.zeros(self.shape)
        start[:, 0] = self.model.system.start
        return start

    @cached_property
    def choices(self) -> Bools:
        """By action and state, whether it is allowed."""
        return self.from_table(self.model.state_layout.masks)

    @property
    def fallbacks(self) -> Actions:
        """The policy that takes each state's fallback, which is usually to idle."""
        by_system_state = self.model.system.fallbacks.astype(np.uint8)
        return by_system_state[:, None].repeat(self.shape[1], axis=1)

    @cached_property
    def explicit(self) -> SparseMdp:
        """The same MDP with the product of its factors built."""
        n_states, n_levels = self.shape
        actions, states = np.divmod(np.arange(self.cost.size), n_states)
        is_allowed = self.choices.reshape(-1, n_levels)
        matrix = self._product(states, actions, is_allowed, rows_to_add=1)
        return SparseMdp(matrix, self.choices, self.start, Parts([self.size]), self.restart)

    @cached_property
    def graph(self) -> Matrix:
        """The moves that any allowed action can make."""
        return self.chain(self.choices.astype(np.float64))

    @cached_property
    def can_be_reached(self) -> Bools:
        """By state, in one row: whether any policy leads there."""
        return reachable(self.graph, self.start.ravel() > 0)

    def chain(self, probabilities: Floats) -> Matrix:
        """The transition matrix under a policy, without the restart."""
        n_levels = self.shape[1]
        if n_levels == 1:
            return self._chain_without_buckets(probabilities[..., 0].T.ravel())
        return self.chain_from(np.arange(self.shape[0]), probabilities)

    def chain_from(self, system_states: Ints, probabilities: Floats) -> Matrix:
        """Its rows for some system states, each at every level. There must be several levels."""
        states = system_states.repeat(self.n_actions)
        actions = np.arange(states.size) % self.n_actions
        weights = probabilities[actions, states]
        return self._product(states, actions, weights, rows_to_add=self.n_actions)

    def _chain_without_buckets(self, weights: Floats) -> Matrix:
        """`weights` holds the probability of each row of `transitions`."""
        n_states = self.shape[0]
        rows = np.flatnonzero(weights)
        if rows.size == n_states:  # the policy is deterministic
            return self.transitions[rows]
        bounds = np.searchsorted(rows, np.arange(n_states + 1) * self.n_actions)
        mixing = csr(weights[rows], rows, bounds, weights.size)
        entries = self.transitions.indptr[:: self.n_actions]
        return stacked([mixing[block] @ self.transitions for block in blocks_of(entries)])

    def _product(self, states: Ints, actions: Ints, weights: Array, rows_to_add: int) -> Matrix:
        """Some of the system's rows, each taken at every level and times its `weights` there.

        Each run of `rows_to_add` of them is added up.
        """
        n_levels = self.shape[1]
        rows = self.n_actions * states + actions
        lengths = np.diff(self.transitions.indptr)[rows].astype(np.int64)
        bounds = np.append(0, lengths.cumsum())[::rows_to_add] * self.moves[0, 0].size

        blocks = []
        for block in blocks_of(bounds):
            some = slice(block.start * rows_to_add, block.stop * rows_to_add)
            system = self.transitions[rows[some]]
            if n_levels == 1:
                is_whole = weights[some].all()
                blocks.append(system if is_whole else scaled_rows(system, weights[some, 0]))
                continue

            # The axes are the system's entry, the refill outcome and the level.
            owners = origins_of(system)
            patterns = self.patterns[states[some][owners]]
            data = system.data[:, None] * self.refills[patterns]
            data = data[:, :, None] * weights[some][owners, None, :]
            origins = (owners // rows_to_add * n_levels)[:, None, None]
            origins = origins + np.arange(n_levels, dtype=np.int32)
            targets = self.moves[patterns, actions[some][owners]].view(np.int32)
            targets += (system.indices * n_levels)[:, None, None]

            is_kept = data > 0
            positions = np.broadcast_to(origins, data.shape)[is_kept], targets[is_kept]
            shape = (block.stop - block.start) * n_levels, self.size
            blocks.append(sparse.csr_array((data[is_kept], positions), shape))
        return stacked(blocks)

    def _send_unreachable_states_to_start(self) -> None:
        start = self.model.system.start
        rows = self.transitions
        any_action = csr(rows.data, rows.indices, rows.indptr[:: self.n_actions].copy(), start.size)
        self.reachable = reachable(any_action, start > 0)
        if self.reachable.all():
            return
        # One successor will do, and the whole start distribution might fill the matrix.
        is_kept = self.reachable.repeat(self.n_actions)
        old_lengths = np.diff(rows.indptr)
        lengths = np.where(is_kept, old_lengths, 1)
        sources = is_kept.repeat(old_lengths)
        places = is_kept.repeat(lengths)
        data = np.ones(places.size)
        data[places] = rows.data[sources]
        targets = np.full(places.size, start.argmax(), np.int32)
        targets[places] = rows.indices[sources]
        self.transitions = csr(data, targets, np.append(0, lengths.cumsum()), start.size)


def _bucket_moves(model: Model, examples: Ints) -> tuple[Array, Floats]:
    """`Mdp.moves` and `Mdp.refills`, given one system state of each pattern."""
    layout = model.state_layout
    n_actions = len(layout.actions)
    outcomes_by_pattern = [
        list(itertools.product(*map(refills_of, model.buckets, layout.applies[:, state])))
        for state in examples
    ]
    most_outcomes = max(map(len, outcomes_by_pattern))
    n_levels = layout.size // model.system.size
    moves = np.zeros((examples.size, n_actions, most_outcomes, n_levels), np.uint32)
    probabilities = np.zeros((examples.size, most_outcomes))

    for pattern, state in enumerate(examples):
        for outcome, refills in enumerate(outcomes_by_pattern[pattern]):
            probabilities[pattern, outcome] = math.prod(refill.probability for refill in refills)
            levels = np.zeros((n_actions, 1), np.int64)
            for bucket, prices, refill in zip(model.buckets, layout.prices, refills, strict=True):
                before = np.arange(bucket.capacity + 1)
                after = next_level(before, prices[state, :, None], refill.amount, bucket.capacity)
                # A level too low to spend from is masked, so any valid index will do.
                after = np.maximum(after, 0)
                levels = (levels[:, :, None] * before.size + after[:, None]).reshape(n_actions, -1)
            moves[pattern, :, outcome] = levels
    return moves, probabilities


def transitions_in(model: Model) -> int:
    """At most: each of the system's, times the ways that the buckets refill, times the levels."""
    is_random = np.array([bucket.chance < 1 for bucket in model.buckets], np.int64)
    outcomes: int = 2 ** int((is_random @ model.state_layout.applies).max())
    n_levels = model.state_layout.size // model.system.size
    return int(model.system.rows.successors.size) * outcomes * n_levels


def fits(model: Model) -> bool:
    """Whether a model is within the limits of exact work."""
    return model.state_layout.size <= MAX_STATES and transitions_in(model) <= MAX_TRANSITIONS


def _check_limits(model: Model) -> None:
    check_size(model.state_layout.size)
    if not fits(model):
        raise ValueError(
            f"the model has {model.state_layout.size:,} states and {transitions_in(model):,} "
            f"transitions; the limit is {MAX_TRANSITIONS:,} transitions. Lower b_max or the "
            "ranges of the fields"
        )
