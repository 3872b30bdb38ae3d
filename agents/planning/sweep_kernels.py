"""Compiled passes over a token MDP that never build its transition matrix.

Each takes the system's sparse rows and the buckets' moves, and treats all the levels of one
system state together. `Sweeps` explains their use.
"""

from typing import Any, NamedTuple

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.compiled import kernel


class Factors(NamedTuple):
    """`sources` is, for each transition, the row of the work array that stands for its target."""

    bounds: Ints
    sources: Ints
    probabilities: Floats
    patterns: Ints
    moves: Any
    chances: Floats


@kernel
def _expect(factors: Factors, state: int, action: int, work: Floats, mixed: Floats, out: Floats) -> None:
    """out = the expected next value, at each level of one system state."""
    row, pattern = 2 * state + action, factors.patterns[state]
    mixed[:] = 0.0
    for entry in range(factors.bounds[row], factors.bounds[row + 1]):
        probability, source = factors.probabilities[entry], work[factors.sources[entry]]
        for level in range(mixed.size):
            mixed[level] += probability * source[level]
    out[:] = 0.0
    for outcome in range(factors.chances.shape[1]):
        chance, moves = factors.chances[pattern, outcome], factors.moves[pattern, action, outcome]
        if chance > 0:
            for level in range(out.size):
                out[level] += chance * mixed[moves[level]]


@kernel
def expectations(factors: Factors, values: Floats) -> Floats:
    states, levels = values.shape
    result, mixed = np.empty((2, states, levels)), np.empty(levels)
    for state in range(states):
        for action in range(2):
            _expect(factors, state, action, values, mixed, result[action, state])
    return result


@kernel
def backward(
    factors: Factors, order: Ints, policy: Any, discount: float, stage: Floats, work: Floats
) -> None:
    """work = stage + discount * expected next value, one state after another in `order`.

    `stage` has one row, shared by all states, or a row for each.
    """
    levels = work.shape[1]
    mixed, idle, update = np.empty(levels), np.zeros(levels), np.zeros(levels)
    for state in order:
        _expect(factors, state, 0, work, mixed, idle)
        _expect(factors, state, 1, work, mixed, update)
        sends, paid, out = policy[state], stage[state % stage.shape[0]], work[state]
        for level in range(levels):
            idling, updating = idle[level], update[level]
            out[level] = paid[level] + discount * (updating if sends[level] else idling)


@kernel
def forward(factors: Factors, order: Ints, policy: Floats, work: Floats) -> None:
    """Carry each state's mass on to its successors, in the reverse of `order`."""
    levels = work.shape[1]
    taken, moved = np.empty(levels), np.empty(levels)
    for state in order[::-1]:
        mass, sends, pattern = work[state], policy[state], factors.patterns[state]
        for action in range(2):
            for level in range(levels):
                taken[level] = mass[level] * (sends[level] if action else 1 - sends[level])
            moved[:] = 0.0
            for outcome in range(factors.chances.shape[1]):
                chance = factors.chances[pattern, outcome]
                moves = factors.moves[pattern, action, outcome]
                if chance > 0:
                    for level in range(levels):
                        moved[moves[level]] += chance * taken[level]
            row = 2 * state + action
            for entry in range(factors.bounds[row], factors.bounds[row + 1]):
                probability, target = factors.probabilities[entry], work[factors.sources[entry]]
                for level in range(levels):
                    target[level] += probability * moved[level]


@kernel
def edges(factors: Factors, policy: Floats) -> tuple[Any, Any]:
    """The graph of a policy's chain in compressed sparse row form, with no edge twice."""
    bounds, successors, _, patterns, moves, chances = factors
    states, levels = policy.shape
    starts = np.zeros(policy.size + 1, np.int32)
    # Pages of this upper bound that are never written are never given memory.
    targets = np.empty(successors.size * chances.shape[1] * levels, np.int32)
    last_origin, count = np.full(policy.size, -1, np.int32), 0
    for state in range(states):
        pattern = patterns[state]
        for level in range(levels):
            origin = state * levels + level
            for action in range(2):
                if policy[state, level] == 1 - action:
                    continue
                row = 2 * state + action
                for outcome in range(chances.shape[1]):
                    if chances[pattern, outcome] == 0:
                        continue
                    moved = moves[pattern, action, outcome, level]
                    for entry in range(bounds[row], bounds[row + 1]):
                        target = np.uint64(successors[entry] * levels + moved)
                        if last_origin[target] != origin:
                            last_origin[target], targets[count] = origin, target
                            count += 1
            starts[origin + 1] = count
    return starts, targets[:count]
