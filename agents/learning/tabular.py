"""What a tabular learner needs around its update rule: a state's index, and exploration."""

import numpy as np

from token_envs.arrays import Bools, Floats, Ints, Masks
from token_envs.compiled import kernel
from token_envs.layout import Layout, strides_of

REDRAW_EVERY = 500  # steps of each copy


class StateIndexer:
    """Gives the table's row for each observation in a batch. It checks nothing, for speed."""

    def __init__(self, layout: Layout) -> None:
        self._lows = layout.lows
        self._strides = strides_of(layout)

    def __call__(self, observations: Ints) -> Ints:
        indices = np.zeros(len(observations), np.int64)
        _add_strides(observations, self._lows, self._strides, indices)
        return indices


class EpsilonGreedy:
    """ε-greedy exploration, in which each copy has its own ε and draws it afresh every so often.

    Some copies then save up and reach the full buckets, while others run dry.

    Args:
        most_epsilon: The greatest ε where the best action is to idle, and where it is an update.
        explores: For each copy, whether it explores at all.
        seed: Of the draws.
    """

    def __init__(self, most_epsilon: tuple[float, float], explores: Bools, seed: int) -> None:
        self._most_epsilon = most_epsilon
        self._explores = explores
        self._rng = np.random.default_rng(seed)
        self._epsilons = np.zeros((explores.size, 2))
        self._steps = 0

    def first_actions(self, masks: Masks) -> Ints:
        """The actions before anything has been learned: the last that each mask allows."""
        last_allowed = masks.shape[1] - 1 - np.flip(masks, axis=1).argmax(axis=1)
        return self._choose(last_allowed, masks)

    def actions(self, best: Ints, masks: Masks) -> Ints:
        """Each copy's `best` action, or with probability ε another that is allowed."""
        if self._steps % REDRAW_EVERY == 0:
            shares = self._rng.random(self._epsilons.shape)
            self._epsilons = shares * self._most_epsilon * self._explores[:, None]
        self._steps += 1
        return self._choose(best, masks)

    def _choose(self, best: Ints, masks: Masks) -> Ints:
        actions = best.copy()
        _explore(best, masks, self._epsilons, self._rng.random(best.size), actions)
        return actions


@kernel
def _add_strides(observations: Ints, lows: Ints, strides: Ints, indices: Ints) -> None:
    for i in range(indices.size):
        for field in range(strides.size):
            indices[i] += (observations[i, field] - lows[field]) * strides[field]


@kernel
def _explore(best: Ints, masks: Masks, epsilons: Floats, draws: Floats, actions: Ints) -> None:
    """Write another action into `actions` for each copy whose draw is below its ε."""
    for i in range(actions.size):
        epsilon = epsilons[i, min(best[i], 1)]
        if draws[i] >= epsilon:
            continue
        # The draw is uniform below ε, so it can also pick among the other allowed actions.
        n_others = masks[i].sum() - 1
        to_skip = int(n_others * draws[i] / epsilon)
        for action in range(masks.shape[1]):
            if masks[i, action] and action != best[i]:
                if to_skip == 0:
                    actions[i] = action
                to_skip -= 1
