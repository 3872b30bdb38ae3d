"""Passes over a token MDP that never build its transition matrix.

Each takes the system's sparse rows and the buckets' moves, and treats all the levels of one
system state together. A move shifts nearly every level by the same offset, so it runs as one
vector operation, and the few levels at a full bucket are put right afterwards.

A row is numbered `2 * state + action`, and a move `(2 * pattern + action) * outcomes + outcome`.
`Sweeps` explains the arguments. They are plain tuples, which reach compiled code the fastest.
"""

from typing import Any

import numpy as np

from token_envs.arrays import Bools, Floats, Ints

from . import vector_twins as twins
from .deferred import Deferred

deferred = Deferred(globals())


@deferred.outer
def backward(
    rows: Any,
    moves: Any,
    loops: Any,
    order: Ints,
    policy: Bools,
    discount: float,
    stage: Floats,
    work: Floats,
) -> None:
    """work = stage + discount × expected next value, state by state in `order`.

    `stage` has one row, shared by all states, or a row for each.
    """
    bounds, sources, probabilities, patterns, chances, slots, leads, spare = rows
    offsets, odd_bounds, odd_levels, odd_targets, _ = moves
    blocks, step_bounds, targets, origins, weights, scales = loops
    levels, outcomes = work.shape[1], chances.shape[1]
    padded = spare[:3].ravel()  # a shift past either end reads zeros
    mixed = padded[levels : 2 * levels]
    for state in order:
        pattern, block = patterns[state], blocks[state]
        for row in range(2 * state, 2 * state + 2):
            if not leads[row]:
                continue
            for entry in range(bounds[row], bounds[row + 1]):
                _add(mixed, probabilities[entry], work[sources[entry]], entry == bounds[row])
            for outcome in range(outcomes):
                move, chance = (
                    (2 * pattern + row % 2) * outcomes + outcome,
                    chances[pattern, outcome],
                )
                shifted = padded[levels + offsets[move] : 2 * levels + offsets[move]]
                odd, out = slice(odd_bounds[move], odd_bounds[move + 1]), spare[slots[row]]
                _add(out, chance, shifted, outcome == 0)
                _redirect(out, chance, shifted, mixed, odd_levels[odd], odd_targets[odd])
        expected = spare[slots[2 * state]], spare[slots[2 * state + 1]]
        _choose(work[state], stage[state % len(stage)], discount, policy[state], expected)
        if block >= 0:
            steps = slice(step_bounds[block], step_bounds[block + 1])
            _substitute(work[state], targets[steps], origins[steps], weights[steps], 1)
            _share(work[state], work[state], scales[block], 0.0, True)


@deferred.outer
def forward(rows: Any, moves: Any, loops: Any, order: Ints, policy: Floats, work: Floats) -> None:
    """Carry each state's mass on to its successors: the transpose of `backward`."""
    bounds, sources, probabilities, patterns, chances, slots, leads, spare = rows
    offsets, odd_bounds, odd_levels, odd_targets, _ = moves
    blocks, step_bounds, targets, origins, weights, scales = loops
    levels, outcomes = work.shape[1], chances.shape[1]
    padded, usual, empty = spare[:3].ravel(), spare[3], np.ones(len(spare), np.bool_)
    moved = padded[levels : 2 * levels]
    for state in order[::-1]:
        pattern, block = patterns[state], blocks[state]
        if block >= 0:
            steps = slice(step_bounds[block], step_bounds[block + 1])
            _share(work[state], work[state], scales[block], 0.0, True)
            _substitute(work[state], origins[steps], targets[steps], weights[steps], -1)
        for row in range(2 * state, 2 * state + 2):
            taken = spare[slots[row]]
            _share(taken, work[state], policy[state], 1.0 - row % 2, empty[slots[row]])
            empty[slots[row]] = leads[row]
            if not leads[row]:
                continue
            _add(moved, 0.0, spare[0], True)
            for outcome in range(outcomes):
                move = (2 * pattern + row % 2) * outcomes + outcome
                odd = slice(odd_bounds[move], odd_bounds[move + 1])
                _add(usual, chances[pattern, outcome], taken, True)
                _divert(moved, usual, odd_levels[odd], odd_targets[odd])
                _add(padded[levels + offsets[move] : 2 * levels + offsets[move]], 1.0, usual, False)
            for entry in range(bounds[row], bounds[row + 1]):
                _add(work[sources[entry]], probabilities[entry], moved, False)


@deferred.outer
def changes(
    rows: Any, moves: Any, states: Ints, values: Floats, change: Floats, size: Floats
) -> None:
    """Add to `change` and `size` as `Algebra.changes` says, in some of the system's states."""
    bounds, successors, probabilities, patterns, chances = rows
    offsets, odd_bounds, odd_levels, odd_targets, usual = moves
    levels, outcomes = values.shape[2], chances.shape[1]
    for state in states:
        pattern, here = patterns[state], (values[0, state], values[1, state])
        for action in range(2):
            sums, row = (change[action, state], size[action, state]), 2 * state + action
            for entry in range(bounds[row], bounds[row + 1]):
                there = values[0, successors[entry]], values[1, successors[entry]]
                for outcome in range(outcomes):
                    move = (2 * pattern + action) * outcomes + outcome
                    chance, shift = probabilities[entry] * chances[pattern, outcome], offsets[move]
                    a = slice(max(-shift, 0), levels - max(shift, 0))
                    b = slice(max(shift, 0), levels - max(-shift, 0))
                    pairs = here[0][a], here[1][a], there[0][b], there[1][b]
                    _differ(sums[0][a], sums[1][a], chance, usual[move][a], pairs)
                    odd = slice(odd_bounds[move], odd_bounds[move + 1])
                    _differ_at(sums, chance, here, there, odd_levels[odd], odd_targets[odd])


def edges(rows: Any, moves: Any, policy: Floats, starts: Any, targets: Any, seen: Any) -> None:
    """The graph of a policy's chain in compressed sparse row form, with no edge twice."""
    bounds, successors, _, patterns, chances = rows
    (states, levels), count = policy.shape, 0
    for state in range(states):
        pattern = patterns[state]
        for level in range(levels):
            origin = state * levels + level
            for action in range(2):
                if policy[state, level] == 1 - action:
                    continue
                first, last = bounds[2 * state + action], bounds[2 * state + action + 1]
                for outcome in range(chances.shape[1]):
                    moved = moves[pattern, action, outcome, level]
                    for entry in range(first, last if chances[pattern, outcome] > 0 else first):
                        target = np.uint64(successors[np.uint64(entry)] * levels + moved)
                        if seen[target] != origin:
                            seen[target], targets[np.uint64(count)] = origin, target
                            count += 1
            starts[origin + 1] = count


deferred.inner()(edges)  # too slow to run before it is compiled


@deferred.inner(twins.add)
def _add(out: Floats, weight: float, source: Floats, overwrite: bool) -> None:
    if overwrite:
        for i in range(out.size):
            out[i] = weight * source[i]
    else:
        for i in range(out.size):
            out[i] += weight * source[i]


@deferred.inner(twins.share)
def _share(out: Floats, source: Floats, factors: Floats, origin: float, overwrite: bool) -> None:
    for i in range(out.size):
        out[i] = (0.0 if overwrite else out[i]) + source[i] * abs(factors[i] - origin)


@deferred.inner(twins.choose)
def _choose(out: Floats, paid: Floats, discount: float, sends: Bools, expected: Any) -> None:
    idle, update = expected
    for i in range(out.size):
        idling, updating = idle[i], update[i]
        out[i] = paid[i] + discount * (updating if sends[i] else idling)


@deferred.inner(twins.redirect)
def _redirect(
    out: Floats, chance: float, wrong: Floats, right: Floats, levels: Any, to: Any
) -> None:
    for i in range(levels.size):
        out[levels[i]] += chance * (right[to[i]] - wrong[levels[i]])


@deferred.inner(twins.divert)
def _divert(out: Floats, mass: Floats, levels: Any, to: Any) -> None:
    for i in range(levels.size):
        out[to[i]] += mass[levels[i]]
        mass[levels[i]] = 0.0


@deferred.inner(twins.substitute)
def _substitute(x: Floats, targets: Any, origins: Any, weights: Floats, direction: int) -> None:
    for i in range(weights.size):
        step = np.uint64(i if direction > 0 else weights.size - 1 - i)
        x[targets[step]] += weights[step] * x[origins[step]]


@deferred.inner(twins.differ)
def _differ(change: Floats, size: Floats, chance: float, counts: Floats, pairs: Any) -> None:
    coarse, fine, next_coarse, next_fine = pairs
    for i in range(change.size):
        step = chance * counts[i] * ((next_coarse[i] - coarse[i]) + (next_fine[i] - fine[i]))
        change[i] += step
        size[i] += abs(step)


@deferred.inner(twins.differ_at)
def _differ_at(sums: Any, chance: float, here: Any, there: Any, levels: Any, to: Any) -> None:
    for i in range(levels.size):
        old, new = levels[i], to[i]
        step = chance * ((there[0][new] - here[0][old]) + (there[1][new] - here[1][old]))
        sums[0][old] += step
        sums[1][old] += abs(step)
