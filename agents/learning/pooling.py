"""Estimate transitions from few samples, by pooling the states that behave alike.

A transition is first described as a *move*: each field either jumps to a value or shifts by an
amount, whichever more states agree on. "The age grew by one" is then the same outcome at every
age. A decision tree over the action and the fields splits wherever the moves differ by more than
the Bayesian information criterion allows. With enough data it tells any two states apart.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from token_envs.arrays import Bools, Floats, Ints


def pooled_transitions(
    fields: Sequence[range], states: Ints, transitions: Ints, counts: Floats, n_actions: int
) -> list[sparse.csr_array]:
    """One transition matrix for each action.

    Args:
        fields: The range of each field.
        states: The fields' values in every state.
        transitions: Rows of (state, action, next state) that have been seen.
        counts: How often each has been seen.
        n_actions: The number of actions.
    """
    size = len(states)
    lows = np.array([values[0] for values in fields])
    highs = np.array([values[-1] for values in fields])
    moves, move_numbers = _distinct_moves(states, transitions, highs)

    # A pair is an action and a state, numbered action × size + state.
    features = np.column_stack([np.arange(n_actions).repeat(size), np.tile(states, (n_actions, 1))])
    origins, actions, _ = transitions.T
    samples = _Samples(pairs=actions * size + origins, moves=move_numbers, counts=counts)

    rows = []
    columns = []
    probabilities = []
    for pairs, move_counts in _leaves(features, samples):
        for move in np.flatnonzero(move_counts):
            is_shift, amounts = moves[move]
            landed = np.clip(features[pairs, 1:] * is_shift + amounts, lows, highs)
            rows.append(pairs)
            columns.append(np.ravel_multi_index(tuple((landed - lows).T), highs - lows + 1))
            probabilities.append(np.full(pairs.size, move_counts[move] / move_counts.sum()))
    entries = (np.concatenate(rows), np.concatenate(columns))
    blocks = sparse.csr_array((np.concatenate(probabilities), entries), (n_actions * size, size))
    return [blocks[action * size : (action + 1) * size] for action in range(n_actions)]


def _distinct_moves(states: Ints, transitions: Ints, highs: Ints) -> tuple[Ints, Ints]:
    """The moves that occur, and the number of each transition's.

    A move is two rows over the fields: whether each shifts, and its amount or its new value.
    """
    origins, actions, targets = transitions.T
    moves = np.zeros((len(transitions), 2, highs.size), np.int64)
    for action in np.unique(actions):
        rows = actions == action
        for field, high in enumerate(highs):
            before = states[origins[rows], field]
            after = states[targets[rows], field]
            moves[rows, :, field] = _shifts_or_jumps(before, after, high)
    distinct, numbers = np.unique(moves, axis=0, return_inverse=True)
    return distinct, numbers.ravel()


def _shifts_or_jumps(before: Ints, after: Ints, high: int) -> Ints:
    """For one field of each transition: whether it is a shift, and the amount or the new value."""
    changes, numbers = np.unique(np.column_stack([before, after]), axis=0, return_inverse=True)
    values = changes[:, 1]
    steps = values - changes[:, 0]
    jump_support = np.bincount(values)
    shift_support = np.bincount(steps + high)  # a step is at least −high
    for i in np.flatnonzero(values == high):  # the cap may have cut a longer step short
        steps[i] += shift_support[steps[i] + high :].argmax()

    is_shift = shift_support[steps + high] > jump_support[values]
    described = np.column_stack([is_shift, np.where(is_shift, steps, values)])
    return described[numbers.ravel()]


class _Samples(NamedTuple):
    """Transitions that have been seen: each one's pair and move, and how often."""

    pairs: Ints
    moves: Ints
    counts: Floats

    def where(self, chosen: Bools) -> "_Samples":
        return _Samples(self.pairs[chosen], self.moves[chosen], self.counts[chosen])


def _leaves(features: Ints, samples: _Samples) -> Iterator[tuple[Ints, Floats]]:
    """The tree's leaves: the pairs in each, visited or not, and its count of each move."""
    nodes = [(np.arange(len(features)), samples)]
    while nodes:
        pairs, samples = nodes.pop()
        split = _best_split(features, samples)
        if split is None:
            yield pairs, np.bincount(samples.moves, samples.counts).astype(np.float64)
            continue
        feature, threshold = split
        is_low = features[:, feature] <= threshold
        for side in (is_low, ~is_low):
            nodes.append((pairs[side[pairs]], samples.where(side[samples.pairs])))


def _best_split(features: Ints, samples: _Samples) -> tuple[int, int] | None:
    """The feature and the threshold that gain the most likelihood, if that beats the criterion."""
    distinct, moves = np.unique(samples.moves, return_inverse=True)
    n_moves = distinct.size
    totals = np.bincount(moves, samples.counts).astype(np.float64)
    penalty = (n_moves - 1) * np.log(totals.sum()) / 2
    best_score = _log_likelihood(totals) + penalty + 1
    best_split = None
    for feature, column in enumerate(features[samples.pairs].T):
        values, ranks = np.unique(column, return_inverse=True)
        by_value = np.bincount(ranks * n_moves + moves, samples.counts, values.size * n_moves)
        below = by_value.reshape(values.size, n_moves).cumsum(axis=0)[:-1]
        scores = _log_likelihood(below) + _log_likelihood(totals - below)
        scores -= np.log(values.size)  # the more places to cut, the likelier a fluke
        if scores.size and scores.max() > best_score:
            best_score = scores.max()
            best_split = (feature, values[scores.argmax()])
    return best_split


def _log_likelihood(counts: Floats) -> Floats:
    """The greatest multinomial log-likelihood of the counts along the last axis: Σ n log(n / N)."""
    totals = counts.sum(axis=-1)
    return np.asarray(xlogy(counts, counts).sum(axis=-1) - xlogy(totals, totals))
