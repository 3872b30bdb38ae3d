"""Choose among actions. A table *by action* has the action as its first axis."""

import numpy as np

from token_envs.arrays import Actions, Array, Bools, Floats


def select(by_action: Array, policy: Actions) -> Array:
    """Each state's entry for the action that `policy` takes. The result is a new array."""
    if len(by_action) == 1:
        return np.array(by_action[0])
    entries: Array = by_action[0]
    for action in range(1, len(by_action)):
        entries = np.where(policy == action, by_action[action], entries)
    return entries


def first_true(fits: Bools) -> Actions:
    """In each state, the first action that fits; or else the last."""
    if len(fits) == 1:
        return np.zeros(fits.shape[1:], np.uint8)
    is_searching = ~fits[0]
    actions: Actions = is_searching.astype(np.uint8)
    for fit in fits[1:-1]:
        is_searching &= ~fit
        actions += is_searching.view(np.uint8)
    return actions


def last_true(fits: Bools) -> Actions:
    """In each state, the last action that fits. Of those allowed, it is the greedy baseline."""
    return np.uint8(len(fits) - 1) - first_true(fits[::-1])


def one_hot(policy: Actions, n_actions: int) -> Bools:
    """By action and state, whether `policy` takes it."""
    return np.asarray(policy == np.arange(n_actions, dtype=np.uint8)[:, None, None])


def greedy(action_values: Floats, margin: float | Floats) -> Actions:
    """The action of least value. Those within `margin` of it count as tied, and the first wins.

    The margin keeps rounding from making a threshold ragged.
    """
    return first_true(action_values <= action_values.min(axis=0) + margin)


def improve(policy: Actions, is_good: Bools) -> Actions:
    """Policy improvement. An action stays if it is among the good ones, which are nearly the best.

    Otherwise near ties would flip back and forth for ever.
    """
    stays = (one_hot(policy, len(is_good)) & is_good).any(axis=0)
    return np.where(stays, policy, first_true(is_good))
