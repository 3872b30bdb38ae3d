"""Passes over a token MDP that never build its transition matrix.

Each takes the system's sparse rows and the buckets' moves, and treats all the levels of one
system state together. A move shifts nearly every level by the same offset, so it runs as one
vector operation, and the few levels at a full bucket are put right afterwards.

With n actions, a row is numbered `n * state + action`, and a move
`(n * pattern + action) * outcomes + outcome`.
`Sweeps` explains the arguments. They are plain tuples, which reach compiled code the fastest.
"""

from typing import Any

import numpy as np

from token_envs.arrays import Actions, Floats, Ints

from . import vector_twins as twins
from .deferred import Deferred

deferred = Deferred(globals())


@deferred.outer
def backward(
    rows: Any,
    moves: Any,
    loops: Any,
    order: Ints,
    policy: Actions,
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
    levels, outcomes, count = work.shape[1], chances.shape[1], (bounds.size - 1) // patterns.size
    padded = spare[:3].ravel()  # a shift past either end reads zeros
    mixed = padded[levels : 2 * levels]
    for state in order:
        pattern, block = patterns[state], blocks[state]
        for action in range(count):
            row = count * state + action
            out = spare[slots[row]]
            for entry in range(bounds[row], bounds[row + 1] if leads[row] else 0):
                _add(mixed, probabilities[entry], work[sources[entry]], entry == bounds[row])
            for outcome in range(outcomes if leads[row] else 0):
                move = (count * pattern + action) * outcomes + outcome
                shifted = padded[levels + offsets[move] : 2 * levels + offsets[move]]
                odd, chance = (
                    slice(odd_bounds[move], odd_bounds[move + 1]),
                    chances[pattern, outcome],
                )
                _add(out, chance, shifted, outcome == 0)
                _redirect(out, chance, shifted, mixed, odd_levels[odd], odd_targets[odd])
            if action:
                paid, expected = stage[state % len(stage)], (spare[slots[count * state]], out)
                _choose(work[state], paid, discount, expected, policy[state], action)
        if block >= 0:
            steps = slice(step_bounds[block], step_bounds[block + 1])
            _substitute(work[state], targets[steps], origins[steps], weights[steps], 1)
            _share(work[state], work[state], scales[block], True)


@deferred.outer
def forward(rows: Any, moves: Any, loops: Any, order: Ints, policy: Floats, work: Floats) -> None:
    """Carry each state's mass on to its successors: the transpose of `backward`."""
    bounds, sources, probabilities, patterns, chances, slots, leads, spare = rows
    offsets, odd_bounds, odd_levels, odd_targets, _ = moves
    blocks, step_bounds, targets, origins, weights, scales = loops
    levels, outcomes, count = work.shape[1], chances.shape[1], (bounds.size - 1) // patterns.size
    padded, usual, empty = spare[:3].ravel(), spare[3], np.ones(len(spare), np.bool_)
    moved = padded[levels : 2 * levels]
    for state in order[::-1]:
        pattern, block = patterns[state], blocks[state]
        if block >= 0:
            steps = slice(step_bounds[block], step_bounds[block + 1])
            _share(work[state], work[state], scales[block], True)
            _substitute(work[state], origins[steps], targets[steps], weights[steps], -1)
        for action in range(count):
            row = count * state + action
            taken = spare[slots[row]]
            _share(taken, work[state], policy[action, state], empty[slots[row]])
            empty[slots[row]] = leads[row]
            if not leads[row]:
                continue
            _add(moved, 0.0, spare[0], True)
            for outcome in range(outcomes):
                move = (count * pattern + action) * outcomes + outcome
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
    """Add to `change` and `size` as `LinearSolver.changes` says, in some of the system's states."""
    bounds, successors, probabilities, patterns, chances = rows
    offsets, odd_bounds, odd_levels, odd_targets, usual = moves
    levels, outcomes, count = values.shape[2], chances.shape[1], len(change)
    for state in states:
        pattern, here = patterns[state], (values[0, state], values[1, state])
        for action in range(count):
            sums, row = (change[action, state], size[action, state]), count * state + action
            for entry in range(bounds[row], bounds[row + 1]):
                there = values[0, successors[entry]], values[1, successors[entry]]
                for outcome in range(outcomes):
                    move = (count * pattern + action) * outcomes + outcome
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
    (count, states, levels), found = policy.shape, 0
    for state in range(states):
        pattern = patterns[state]
        for level in range(levels):
            origin = state * levels + level
            for action in range(count):
                if policy[action, state, level] == 0:
                    continue
                first, last = bounds[count * state + action], bounds[count * state + action + 1]
                for outcome in range(chances.shape[1]):
                    moved = moves[pattern, action, outcome, level]
                    for entry in range(first, last if chances[pattern, outcome] > 0 else first):
                        target = np.uint64(successors[np.uint64(entry)] * levels + moved)
                        if seen[target] != origin:
                            seen[target], targets[np.uint64(found)] = origin, target
                            found += 1
            starts[origin + 1] = found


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
def _share(out: Floats, source: Floats, factors: Floats, overwrite: bool) -> None:
    for i in range(out.size):
        out[i] = (0.0 if overwrite else out[i]) + source[i] * factors[i]


@deferred.inner(twins.choose)
def _choose(
    out: Floats, paid: Floats, discount: float, expected: Any, policy: Actions, action: int
) -> None:
    """Action 1 shares every level with idling. Each later one takes those where it is chosen."""
    (idle, own), number = expected, np.uint8(action)
    if action == 1:
        for i in range(out.size):
            idling, acting = idle[i], own[i]
            out[i] = paid[i] + discount * (acting if policy[i] == number else idling)
    else:
        for i in range(out.size):
            old, new = out[i], paid[i] + discount * own[i]
            out[i] = new if policy[i] == number else old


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
