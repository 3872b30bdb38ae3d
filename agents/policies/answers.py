"""What an agent may answer where the actions are numbered: an action, or probabilities."""

import numpy as np
from gymnasium.spaces import Discrete

from token_envs.arrays import Array, Bools, Floats, Ints, Space

IDLE_OR_UPDATE = Discrete(2)
# A softmax rounds three times, and these types have 11 and 8 significant bits.
FLOAT16_ROUNDING = 3 * 2**-11
BFLOAT16_ROUNDING = 3 * 2**-8


def widened(array: Array) -> Array:
    """In 32 bits if it holds floats that NumPy has no arithmetic for, such as JAX's bfloat16."""
    is_foreign = array.dtype.kind == "V" and "float" in array.dtype.name
    return array.astype(np.float32) if is_foreign else array


def sums_to_one(rows: Floats, tolerance: float) -> Bools:
    """Along the last axis. A row whose numbers all fit 16 bits may miss by their rounding too."""
    misses = abs(rows.sum(axis=-1) - 1)
    is_close: Bools = misses <= tolerance
    if is_close.all():
        return is_close
    singles = np.ascontiguousarray(rows.clip(-2, 2), np.float32)
    fits_float16 = (singles.astype(np.float16) == rows).all(axis=-1)
    fits_bfloat16 = ((singles == rows) & (singles.view(np.uint32) % 2**16 == 0)).all(axis=-1)
    return np.asarray(
        is_close
        | (fits_float16 & (misses <= FLOAT16_ROUNDING))
        | (fits_bfloat16 & (misses <= BFLOAT16_ROUNDING))
    )


def likeliest(scores: Floats) -> Floats:
    """All the probability on the highest score in the last axis. A tie goes to the first."""
    is_best = np.arange(scores.shape[-1]) == scores.argmax(axis=-1, keepdims=True)
    return np.asarray(is_best, np.float64)


def discrete_answers(space: Discrete, given: Array, count: int, vectors: bool) -> Floats | None:
    """The probability of each action in each of `count` answers, or None if they are no answers.

    Of two actions, a fraction is the probability of the second. Of more, and with `vectors`, each
    may be a vector of probabilities.
    """
    n_actions = int(space.n)
    given = widened(given)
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
        if (rows >= 0).all() and sums_to_one(rows, 1e-5).all():
            return np.asarray(rows / totals)
    return None


def describe_answers(space: Space) -> str:
    """What an answer may be, for a message."""
    if space == IDLE_OR_UPDATE:
        return "0, 1 or the probability of updating"
    if isinstance(space, Discrete) and space.n > 2:
        return f"an action in {space} or the probability of each"
    return f"an action in {space}"


def draw_actions(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """An action's number for each row of probabilities."""
    draws = rng.random((len(probabilities), 1))
    cumulative = probabilities.cumsum(axis=1)[:, :-1]
    return np.asarray((cumulative <= draws).sum(axis=1))
