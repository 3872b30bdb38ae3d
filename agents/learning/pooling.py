"""Estimate transitions from few samples, by pooling the states that behave alike.

A transition is first described as a *move*: each field either jumps to a value or shifts by an
amount, whichever more states agree on. "The age grew by one" is then the same outcome at every
age. A decision tree over the action and the fields splits wherever the moves differ by more than
the Bayesian information criterion allows.

A leaf's moves are only the prior of its pairs, since states need not behave alike at all:

    P̂(s' | s, a) = (N(s, a, s') + α P_leaf(s' | s, a)) / (N(s, a) + α).

The concentration α is the one under which the counts are likeliest (empirical Bayes). It is
infinite where the leaves explain the counts, and near 0 where each state has moves of its own. A
pair whose counts refute its leaf has an α of at most 1.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln, xlogy

from token_envs.arrays import Bools, Floats, Ints

from .counts import Transitions

CONCENTRATIONS = np.geomspace(1e-3, 1e3, 13)
# In log-likelihood. A false alarm about all the pairs makes every row noisy, and so needs more.
EVIDENCE_AGAINST_POOLING = 10.0
EVIDENCE_OF_AN_OUTLIER = 5.0


class Estimate(NamedTuple):
    """The estimated transitions.

    Attributes:
        rows: By pair, the distribution of the next state.
        weights: By pair, the visits that its row is worth.
        surprise: The share of the tried pairs with a move that no other has made. It estimates
            the chance that a new one will be unlike any before (Good, 1953).
    """

    rows: sparse.csr_array
    weights: Floats
    surprise: float


def estimated_transitions(
    fields: Sequence[range], states: Ints, seen: Transitions, n_actions: int
) -> Estimate:
    """P̂, from the range of each field, the fields' values in every state, and the counts."""
    states = states - states.min(axis=0)  # each field counts from its lowest value
    highs = np.array([len(values) - 1 for values in fields])
    origins, actions = np.divmod(seen.pairs, n_actions)
    triples = np.column_stack([origins, actions, seen.next_states])
    moves, move_numbers = _distinct_moves(states, triples, highs)

    any_action = np.tile(np.arange(n_actions), len(states))
    features = np.column_stack([any_action, states.repeat(n_actions, axis=0)])  # by pair
    samples = _Samples(seen.pairs, move_numbers, seen.counts)
    prior, weights = _pooled(features, samples, moves, highs)
    is_unique = np.bincount(move_numbers)[move_numbers] == 1
    surprise = np.unique(seen.pairs[is_unique]).size / np.unique(seen.pairs).size

    visits = np.bincount(seen.pairs, seen.counts, len(features)).astype(np.float64)
    predicted = prior[seen.pairs, seen.next_states]
    concentration = _concentration(seen, predicted, visits)
    is_outlier = _misfits(seen, predicted, visits, len(states)) > EVIDENCE_OF_AN_OUTLIER
    worth = visits + np.where(is_outlier, min(concentration, 1), concentration)  # N + α

    own = sparse.csr_array((seen.counts, (seen.pairs, seen.next_states)), prior.shape)
    rows = sparse.diags_array(1 / worth) @ own + sparse.diags_array(1 - visits / worth) @ prior
    return Estimate(rows, np.minimum(worth, weights), surprise)


def _pooled(
    features: Ints, samples: "_Samples", moves: Ints, highs: Ints
) -> tuple[sparse.csr_array, Floats]:
    """By pair, the row in which it makes the moves of its leaf, and that leaf's visits."""
    rows = []
    columns = []
    probabilities = []
    weights = np.zeros(len(features))
    for pairs, move_counts in _leaves(features, samples):
        made = np.flatnonzero(move_counts)
        is_shift, amounts = moves[made].transpose(1, 0, 2)
        landed = np.clip(features[pairs, None, 1:] * is_shift + amounts, 0, highs)
        weights[pairs] = move_counts.sum()
        rows.append(pairs.repeat(made.size))
        columns.append(np.ravel_multi_index(tuple(landed.reshape(-1, highs.size).T), highs + 1))
        probabilities.append(np.tile(move_counts[made] / move_counts.sum(), pairs.size))
    entries = (np.concatenate(rows), np.concatenate(columns))
    shape = len(features), np.prod(highs + 1)
    return sparse.csr_array((np.concatenate(probabilities), entries), shape), weights


def _concentration(seen: Transitions, prior: Floats, visits: Floats) -> float:
    """The α of greatest Dirichlet-multinomial likelihood. `prior` is that of each one `seen`."""
    alphas = CONCENTRATIONS[:, None]
    of_outcomes = gammaln(alphas * prior + seen.counts) - gammaln(alphas * prior)
    of_visits = gammaln(alphas + visits[visits > 0]) - gammaln(alphas)
    likelihoods = of_outcomes.sum(axis=1) - of_visits.sum(axis=1)
    if likelihoods.max() < seen.counts @ np.log(prior) + EVIDENCE_AGAINST_POOLING:
        return np.inf
    return float(CONCENTRATIONS[likelihoods.argmax()])


def _misfits(seen: Transitions, prior: Floats, visits: Floats, n_states: int) -> Floats:
    """By pair, the log-likelihood that its own counts gain, less the cost of naming outcomes."""
    gains = seen.counts * np.log(seen.counts / (visits[seen.pairs] * prior))
    return np.bincount(seen.pairs, gains - np.log(n_states), visits.size).astype(np.float64)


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
