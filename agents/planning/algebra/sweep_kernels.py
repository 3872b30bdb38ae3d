"""Compiled passes over a token MDP that never build its transition matrix.

Each takes the system's sparse rows and the buckets' moves, and treats all the levels of one
system state together. A move shifts nearly every level by the same offset, so it runs as one
vector operation, and the few levels at a full bucket are put right afterwards.
"""

from typing import Any, NamedTuple

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.compiled import kernel

from .mdp import Mdp


class Factors(NamedTuple):
    """An `Mdp` as plain arrays.

    A move is numbered `(2 * pattern + action) * outcomes + outcome`.
    """

    bounds: Ints
    sources: Ints  # for each transition, the row of the work array that stands for its target
    probabilities: Floats
    patterns: Ints
    chances: Floats
    moves: Any  # by move and level
    offsets: Ints  # each move's usual shift
    odd_bounds: Ints  # each move's slice of `odd_levels`
    odd_levels: Ints  # the levels that do not shift by the usual offset

    @classmethod
    def of(cls, mdp: Mdp) -> "Factors":
        rows, moves = mdp.transitions, mdp.moves.reshape(-1, mdp.shape[1])
        shifts = moves - np.arange(mdp.shape[1])
        offsets = np.sort(shifts)[:, mdp.shape[1] // 2].copy()
        owners, levels = np.nonzero(shifts != offsets[:, None])
        return cls(
            rows.indptr.astype(np.int64),
            rows.indices.astype(np.int64),
            rows.data,
            mdp.patterns,
            mdp.chances,
            moves,
            offsets,
            np.searchsorted(owners, np.arange(len(moves) + 1)),
            levels.copy(),
        )


@kernel
def _add(out: Floats, weight: float, source: Floats, overwrite: bool) -> None:
    if overwrite:
        for i in range(out.size):
            out[i] = weight * source[i]
    else:
        for i in range(out.size):
            out[i] += weight * source[i]


@kernel
def expectations(arrays: Any, values: Floats) -> Floats:
    states, levels = values.shape
    result = np.empty((2, states, levels))
    _sweep(arrays, np.arange(states), np.zeros((0, 0), np.bool_), 1.0, values, 0.0, values, result)
    return result


@kernel
def backward(
    arrays: Any,
    order: Ints,
    anchors: Ints,
    policy: Any,
    discount: float,
    stage: Floats,
    old: Floats,
    work: Floats,
) -> Floats:
    """work = stage − mean(old) + discount * expected next value, state by state in `order`.

    `old` holds the anchors' values before the sweep, and the result is how far each one fell.
    `stage` has one row, shared by all states, or a row for each.
    """
    levels, fall, first = work.shape[1], np.empty(old.size), len(policy) * work.shape[1]
    _add(work.ravel()[first:], 1.0, old, True)
    _sweep(arrays, order, policy, discount, stage, old.mean(), work, np.empty((2, 1, levels)))
    for slot, anchor in enumerate(anchors):
        before, after, out = work[len(policy) + slot], work[anchor], fall[slot * levels :]
        for level in range(levels):
            out[level] = before[level] - after[level]
    return fall


@kernel
def _sweep(
    arrays: Any,
    order: Ints,
    policy: Any,
    discount: float,
    stage: Floats,
    gain: float,
    work: Floats,
    out: Floats,
) -> None:
    """Put each action's expected next value in `out`; given a policy, write `work` too."""
    bounds, sources, probabilities, patterns, chances, moves, offsets, odd_bounds, odd = arrays
    levels, outcomes = work.shape[1], chances.shape[1]
    padded = np.zeros(3 * levels)  # a shift past either end reads zeros
    mixed = padded[levels : 2 * levels]
    for state in order:
        pattern, slot = patterns[state], state % out.shape[1]
        for action in range(2):
            first, expected = bounds[2 * state + action], out[action, slot]
            for entry in range(first, bounds[2 * state + action + 1]):
                _add(mixed, probabilities[entry], work[sources[entry]], entry == first)
            for outcome in range(outcomes):
                chance, move = (
                    chances[pattern, outcome],
                    (2 * pattern + action) * outcomes + outcome,
                )
                shifted = padded[levels + offsets[move] :]
                _add(expected, chance, shifted, outcome == 0)
                for entry in range(odd_bounds[move], odd_bounds[move + 1]):
                    level = np.uint64(odd[entry])
                    expected[level] += chance * (mixed[moves[move, level]] - shifted[level])
        if policy.size:
            sends, paid, new = policy[state], stage[state % stage.shape[0]], work[state]
            idle, update = out[0, slot], out[1, slot]
            for i in range(levels):
                idling, updating = idle[i], update[i]
                new[i] = paid[i] - gain + discount * (updating if sends[i] else idling)


@kernel
def forward(arrays: Any, order: Ints, policy: Floats, work: Floats) -> None:
    """Carry each state's mass on to its successors, in the reverse of `order`."""
    bounds, sources, probabilities, patterns, chances, moves, offsets, odd_bounds, odd = arrays
    levels, outcomes = work.shape[1], chances.shape[1]
    taken, usual, padded = np.empty(levels), np.empty(levels), np.zeros(3 * levels)
    moved = padded[levels : 2 * levels]
    for state in order[::-1]:
        mass, sends, pattern = work[state], policy[state], patterns[state]
        for action in range(2):
            for i in range(levels):
                taken[i], moved[i] = mass[i] * (sends[i] if action else 1 - sends[i]), 0.0
            for outcome in range(outcomes):
                chance, move = (
                    chances[pattern, outcome],
                    (2 * pattern + action) * outcomes + outcome,
                )
                _add(usual, chance, taken, True)
                for entry in range(odd_bounds[move], odd_bounds[move + 1]):
                    level = np.uint64(odd[entry])
                    moved[moves[move, level]] += usual[level]
                    usual[level] = 0.0
                _add(padded[levels + offsets[move] :][:levels], 1.0, usual, False)
            for entry in range(bounds[2 * state + action], bounds[2 * state + action + 1]):
                _add(work[sources[entry]], probabilities[entry], moved, False)


@kernel
def edges(arrays: Any, policy: Floats) -> tuple[Any, Any]:
    """The graph of a policy's chain in compressed sparse row form, with no edge twice."""
    bounds, successors, _, patterns, chances, moves = arrays[:6]
    (states, levels), outcomes = policy.shape, chances.shape[1]
    starts = np.zeros(policy.size + 1, np.int32)
    # Pages of this upper bound that are never written are never given memory.
    targets = np.empty(successors.size * outcomes * levels, np.int32)
    last_origin, count = np.full(policy.size, -1, np.int32), 0
    for state in range(states):
        pattern = patterns[state]
        for level in range(levels):
            origin = state * levels + level
            for action in range(2):
                if policy[state, level] == 1 - action:
                    continue
                first, last = bounds[2 * state + action], bounds[2 * state + action + 1]
                for outcome in range(outcomes):
                    moved = moves[(2 * pattern + action) * outcomes + outcome, level]
                    for entry in range(first, last if chances[pattern, outcome] > 0 else first):
                        target = np.uint64(successors[np.uint64(entry)] * levels + moved)
                        if last_origin[target] != origin:
                            last_origin[target], targets[np.uint64(count)] = origin, target
                            count += 1
            starts[origin + 1] = count
    return starts, targets[:count]
