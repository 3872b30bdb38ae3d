"""Translate between an agent's actions and *answers*.

An answer is an action in Gymnasium's flat form. For a discrete space that is one-hot, so it can
hold the probability of each action as well.
"""

import gymnasium as gym
import numpy as np

from token_envs.arrays import Floats, Space

from . import nests
from .types import Nest

IDLE_OR_UPDATE = gym.spaces.Discrete(2)


def answers_of(space: Space, actions: Nest, count: int, *, vectors: bool) -> Floats | None:
    """The answers that a batch of `count` actions stands for, or None if it is no such batch.

    Of two actions, a fraction is the probability of the second. Of more, and with `vectors`, each
    may be a vector of probabilities.
    """
    try:
        if isinstance(space, gym.spaces.Discrete):
            return _discrete_answers(space, actions, count, vectors)
        batch = nests.map_leaves(nests.as_array, actions)
        if space.shape is not None:
            batch = batch.reshape(count, *space.shape)
        rows = [gym.spaces.flatten(space, nests.row(batch, i)) for i in range(count)]
        return np.array(rows, np.float64)
    except (TypeError, ValueError, LookupError):
        return None


def describe_answers(space: Space) -> str:
    """What `answers_of` takes, for a message."""
    if space == IDLE_OR_UPDATE:
        return "0, 1 or the probability of updating"
    if isinstance(space, gym.spaces.Discrete) and space.n > 2:
        return f"an action in {space} or the probability of each"
    return f"an action in {space}"


def actions_of(space: Space, answers: Floats) -> Nest:
    """The batch of actions that some answers stand for."""
    return nests.stacked([gym.spaces.unflatten(space, answer) for answer in answers])


def sample(space: Space, answers: Floats, rng: np.random.Generator) -> Nest:
    """A batch of actions, drawn from the answers where those are probabilities."""
    if not isinstance(space, gym.spaces.Discrete):
        return actions_of(space, answers)
    draws = rng.random((len(answers), 1))
    cumulative = answers.cumsum(axis=1)[:, :-1]
    return space.start + (cumulative <= draws).sum(axis=1)


def likeliest(scores: Floats) -> Floats:
    """All the probability on the highest score in the last axis. A tie goes to the first."""
    is_best = np.arange(scores.shape[-1]) == scores.argmax(axis=-1, keepdims=True)
    return np.asarray(is_best, np.float64)


def _discrete_answers(
    space: gym.spaces.Discrete, actions: Nest, count: int, vectors: bool
) -> Floats | None:
    given = nests.as_array(actions)
    n_actions = int(space.n)
    if given.dtype.kind not in "biuf":
        return None
    if given.size == count:
        numbers = given.reshape(count, 1).astype(np.float64) - space.start
        in_range = ((numbers >= 0) & (numbers <= n_actions - 1)).all()
        if in_range and n_actions == 2:
            return np.hstack([1 - numbers, numbers])
        if in_range and (numbers % 1 == 0).all():
            return np.asarray(numbers == np.arange(n_actions), np.float64)

    is_lone_vector = count == 1 and given.shape == (n_actions,)
    has_vectors = given.shape == (count, n_actions) or is_lone_vector
    if vectors and has_vectors and n_actions > 2:
        rows = given.reshape(count, n_actions).astype(np.float64)
        totals = rows.sum(axis=1, keepdims=True)
        if (rows >= 0).all() and (abs(totals - 1) < 1e-5).all():
            return np.asarray(rows / totals)
    return None
