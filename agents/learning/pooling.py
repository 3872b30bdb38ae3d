"""Estimate transitions from few samples, by pooling the states that behave alike.

A transition is first described as a *move*: each field either jumps to a value or shifts by an
amount, whichever more states agree on. "The age grew by one" is then the same outcome at every
age. A decision tree over the action and the fields splits wherever the moves differ by more than
the Bayesian information criterion allows. With enough data it tells any two states apart.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from token_envs.arrays import Floats, Ints


def pooled_transitions(
    fields: Sequence[range], states: Ints, transitions: Ints, counts: Floats, choices: int
) -> list[sparse.csr_array]:
    """One matrix for each of `choices` actions, from `counts` of (state, action, successor) rows.

    `states` holds the fields' values in every state.
    """
    size, (origins, actions, targets) = len(states), transitions.T
    lows, highs = np.array([(values[0], values[-1]) for values in fields]).T
    shifts = np.zeros((len(counts), len(fields)), np.int64)
    amounts = np.zeros_like(shifts)
    for action in np.unique(actions):
        rows = actions == action
        for f, high in enumerate(highs):
            before, after = states[origins[rows], f], states[targets[rows], f]
            shifts[rows, f], amounts[rows, f] = _describe(before, after, high)
    moves, outcomes = np.unique(np.stack([shifts, amounts], 1), axis=0, return_inverse=True)

    # A pair is an action and a state, numbered action * size + state.
    features = np.column_stack([np.arange(choices).repeat(size), np.tile(states, (choices, 1))])
    entries = []
    for pairs, tally in _leaves(features, actions * size + origins, outcomes.ravel(), counts):
        for move in np.flatnonzero(tally):
            shift, amount = moves[move]
            landed = np.clip(features[pairs, 1:] * shift + amount, lows, highs) - lows
            successors = np.ravel_multi_index(tuple(landed.T), highs - lows + 1)
            entries.append((np.full(pairs.size, tally[move] / tally.sum()), pairs, successors))
    data, pairs, successors = map(np.concatenate, zip(*entries, strict=True))
    blocks = sparse.csr_array((data, (pairs, successors)), shape=(choices * size, size))
    return [blocks[action * size : (action + 1) * size] for action in range(choices)]


def _describe(before: Ints, after: Ints, high: int) -> tuple[Ints, Ints]:
    """For one field of each transition: whether it is a shift, and the amount or the value."""
    pairs, which = np.unique(np.column_stack([before, after]), axis=0, return_inverse=True)
    values, steps = pairs[:, 1], pairs[:, 1] - pairs[:, 0]
    jump_support, shift_support = np.bincount(values), np.bincount(steps + high)
    for i in np.flatnonzero(values == high):  # the cap may have cut a longer step short
        steps[i] += shift_support[steps[i] + high :].argmax()
    shifts = shift_support[steps + high] > jump_support[values]
    return shifts[which.ravel()].astype(np.int64), np.where(shifts, steps, values)[which.ravel()]


def _leaves(
    features: Ints, sampled: Ints, outcomes: Ints, counts: Floats
) -> Iterator[tuple[Ints, Floats]]:
    """The tree's leaves: the pairs in each, visited or not, and its count of each outcome."""
    nodes = [(np.arange(len(features)), np.arange(counts.size))]
    while nodes:
        pairs, rows = nodes.pop()
        kinds, seen = np.unique(outcomes[rows], return_inverse=True)
        total = np.bincount(seen, counts[rows]).astype(np.float64)
        best, split = _likelihood(total) + (kinds.size - 1) * np.log(total.sum()) / 2 + 1, None
        for feature, column in enumerate(features[sampled[rows]].T):
            values, at = np.unique(column, return_inverse=True)
            table = np.bincount(at * kinds.size + seen, counts[rows], values.size * kinds.size)
            below = table.reshape(values.size, -1).cumsum(axis=0)[:-1]
            scores = _likelihood(below) + _likelihood(total - below)
            scores -= np.log(values.size)  # the more places to cut, the likelier a fluke
            if scores.size and scores.max() > best:
                best, split = scores.max(), (feature, values[scores.argmax()])
        if split is None:
            yield pairs, np.bincount(outcomes[rows], counts[rows]).astype(np.float64)
        else:
            low = features[:, split[0]] <= split[1]
            for side in (low, ~low):
                nodes.append((pairs[side[pairs]], rows[side[sampled[rows]]]))


def _likelihood(counts: Floats) -> Floats:
    """The greatest log-likelihood of the counts along the last axis."""
    totals = counts.sum(axis=-1)
    return np.asarray(xlogy(counts, counts).sum(axis=-1) - xlogy(totals, totals))
