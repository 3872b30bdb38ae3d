"""The two factors of a token MDP, laid out for the kernels.

A *row* is one action in one system state, numbered `n_actions × state + action`. A *move* is what
one pattern, action and refill outcome do to the levels, and moves are numbered in that order.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Array, Bools, Floats, Ints

from ...markov.matrices import origins_of
from ...markov.mdp import Mdp
from .ages import falls_back, is_self_loop

# The kernels' scratch space has a row of levels for each of these. The first three are a vector
# with zeros on both sides, so that a shift past either end reads zeros.
PADDED_ROWS = 3
SPARE_ROW = 3
IDLE_SLOT = 4
UPDATE_SLOT = 5


class SystemRows(NamedTuple):
    """The system's transitions."""

    bounds: Ints
    targets: Ints  # system states, or rows of the work array
    probabilities: Floats
    patterns: Ints  # by state


class Moves(NamedTuple):
    """A move shifts nearly every level by the same offset, so it runs as one vector operation.

    The *odd* levels, at a full bucket, go elsewhere and are put right afterwards.
    """

    probabilities: Floats  # by pattern and outcome
    shifts: Ints  # by move
    is_usual: Floats  # by move and level, 1 or 0
    odd_bounds: Ints  # each move's slice of the next two
    odd_levels: Array
    odd_targets: Array


class Slots(NamedTuple):
    """Where each row keeps its expected next value.

    Rows that fall back alike, as all updates do on a perfect channel, share a slot. Only the one
    that *leads* fills it.
    """

    slots: Ints
    leads: Bools
    scratch: Floats


class SweepTables:
    """All that a sweep needs, apart from the policy.

    The *work array* has a row of levels for each system state, then one with each anchor's old
    values, and then one of zeros.

    Attributes:
        order: The system's states, by falling age.
        stays: By system state and action, the probability of a self-loop that is solved exactly.
        rows: The transitions between system states.
        work_rows: The same, but pointing into the work array.
    """

    def __init__(self, mdp: Mdp) -> None:
        n_states, n_levels = mdp.shape
        transitions = mdp.transitions
        successors = transitions.indices.astype(np.int64)
        entry_rows = origins_of(transitions)
        self.order = np.argsort(-mdp.model.system.ages, kind="stable")

        # With several buckets, solving the self-loops costs more than it saves.
        is_loop = is_self_loop(mdp) & (mdp.level_axes == 1)
        stays = np.bincount(entry_rows, transitions.data * is_loop, mdp.cost.size)
        self.stays: Array = stays.reshape(mdp.cost.shape)

        is_back = falls_back(mdp) & ~is_loop
        is_anchor = np.zeros(n_states, np.bool_)
        is_anchor[successors[is_back]] = True
        is_anchor[self.order[-1]] = True
        if mdp.restart:
            is_anchor |= mdp.model.system.start > 0
        self.anchors = np.flatnonzero(is_anchor)
        self.work = np.zeros((n_states + self.anchors.size + 1, n_levels))

        targets = np.where(is_back, n_states + self.anchors.searchsorted(successors), successors)
        targets[is_loop] = len(self.work) - 1
        bounds = transitions.indptr.astype(np.int64)
        self.rows = SystemRows(bounds, successors, transitions.data, mdp.patterns)
        self.work_rows = self.rows._replace(targets=targets)
        self.moves = _as_shifts(mdp)
        only_falls_back = np.bincount(entry_rows, ~is_back) == 0
        self.slots = _shared_slots(mdp, self.work_rows, self.order, only_falls_back)


def _as_shifts(mdp: Mdp) -> Moves:
    n_levels = mdp.shape[1]
    next_levels = mdp.moves.reshape(-1, n_levels)
    offsets = next_levels - np.arange(n_levels)
    if mdp.n_nodes == 1:
        shifts = np.partition(offsets, n_levels // 2)[:, n_levels // 2].copy()
        is_made = np.ones(offsets.shape, np.bool_)
    else:  # a node moves as the controller's action says, so those of other actions are no shift
        is_made = _moves_made(mdp)
        own_offsets = (row[made] for row, made in zip(offsets, is_made, strict=True))
        shifts = np.array([np.sort(own)[own.size // 2] if own.size else 0 for own in own_offsets])
    is_usual = offsets == shifts[:, None]
    moves, levels = np.nonzero(is_made & ~is_usual)
    return Moves(
        probabilities=mdp.refills,
        shifts=shifts,
        is_usual=is_usual.astype(np.float64),
        odd_bounds=np.searchsorted(moves, np.arange(len(next_levels) + 1)),
        odd_levels=levels.astype(np.uint32),
        odd_targets=next_levels[moves, levels],
    )


def _moves_made(mdp: Mdp) -> Bools:
    """By move and level, whether any system state chooses it."""
    by_pattern = [mdp.choices[:, mdp.patterns == k].any(axis=1) for k in range(len(mdp.moves))]
    is_made = np.broadcast_to(np.array(by_pattern)[:, :, None], mdp.moves.shape)
    return is_made.reshape(-1, mdp.shape[1])


def _shared_slots(mdp: Mdp, rows: SystemRows, order: Ints, only_falls_back: Bools) -> Slots:
    n_actions = mdp.n_actions
    in_sweep_order = (n_actions * order[:, None] + np.arange(n_actions)).ravel()
    alike = defaultdict(list)
    for row in in_sweep_order[only_falls_back[in_sweep_order]].tolist():
        state, action = divmod(row, n_actions)
        entries = slice(rows.bounds[row], rows.bounds[row + 1])
        outcomes = rows.targets[entries].tobytes(), rows.probabilities[entries].tobytes()
        alike[action, rows.patterns[state], outcomes].append(row)

    slots = np.where(np.arange(mdp.cost.size) % n_actions == 0, IDLE_SLOT, UPDATE_SLOT)
    leads = np.ones(slots.size, np.bool_)
    groups = [group for group in alike.values() if len(group) > 1]
    for slot, group in enumerate(groups, start=UPDATE_SLOT + 1):
        slots[group] = slot
        leads[group[1:]] = False
    return Slots(slots, leads, scratch=np.zeros((UPDATE_SLOT + 1 + len(groups), mdp.shape[1])))
