"""Turn the parts of a description, functions or arrays, into checked tables."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .arrays import Bools, Floats, Ints
from .states import States

# Wide enough for probabilities held in single precision.
ROUNDING = 1e-6


class Rows(NamedTuple):
    """Distributions over states, in compressed sparse row form. No entry is zero."""

    bounds: Ints
    successors: Ints
    probabilities: Floats


def transition_rows(states: States, transition: Any, can_update: Bools) -> Rows:
    """Row `2 * state + action` is the next state's distribution.

    Where an update is not allowed the description is not asked, and the row is the idle one.
    """
    read = transition if callable(transition) else _matrix_reader(states, transition)
    bounds, successors, probabilities = [0], list[int](), list[float]()
    for state, allowed in zip(states.all, can_update.tolist(), strict=True):
        for action in (0, int(allowed)):
            outcomes = read(state, action)
            try:
                row = _distribution(states, outcomes)
            except ValueError as error:
                raise ValueError(f"transition from {state} with action {action}: {error}") from None
            successors += row
            probabilities += row.values()
            bounds.append(len(successors))
    return Rows(np.array(bounds), np.array(successors), np.array(probabilities))


def start_distribution(states: States, start: Any) -> Floats:
    """Read one state, or a mapping from states to probabilities."""
    spread = isinstance(start, Mapping) and start.keys() != states.fields.keys()
    try:
        row = _distribution(states, start if spread else [(start, 1)])
    except ValueError as error:
        raise ValueError(f"start: {error}") from None
    distribution = np.zeros(len(states.all))
    distribution[list(row)] = list(row.values())
    return distribution


def cost_table(states: States, cost: Any, can_update: Bools) -> Floats:
    """The cost of each state and action."""
    size = len(states.all)
    if callable(cost):
        pairs = zip(states.all, can_update.tolist(), strict=True)
        cost = [[cost(state, 0), cost(state, int(allowed))] for state, allowed in pairs]
    given = np.array(cost, dtype=object)
    if given.shape not in ((size,), (size, 2)):
        raise ValueError(
            f"cost must be a function (state, action) -> number, or an array of shape ({size},) "
            f"or ({size}, 2), got shape {given.shape}"
        )
    table = np.array(np.broadcast_to(given.reshape(size, -1), (size, 2)))
    table[~can_update, 1] = table[~can_update, 0]
    for row, value in enumerate(table.flat):
        if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
            raise ValueError(
                f"cost of {states.all[row // 2]} with action {row % 2} must be a finite number, "
                f"got {value!r}"
            )
    return table.astype(np.float64, order="C")


def state_mask(states: States, name: str, where: Any) -> Bools:
    """Read a set of states given as a predicate or an array. None is every state."""
    size = len(states.all)
    if where is None:
        return np.ones(size, np.bool_)
    mask = np.array(_truths(states, name, where) if callable(where) else where)
    if mask.shape != (size,) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"{name} must be a function of the state or {size} booleans, got {where!r}"
        )
    return mask.astype(np.bool_)


def _truths(states: States, name: str, where: Any) -> list[bool]:
    answers = [where(state) for state in states.all]
    for state, answer in zip(states.all, answers, strict=True):
        if isinstance(answer, Real) and answer not in (0, 1):
            warnings.warn(
                f"{name} returned {answer!r} at {state}, which is read as True and not as a "
                "weight; return a bool if that is what you mean",
                RuntimeWarning,
                stacklevel=4,
            )
            break
    return [bool(answer) for answer in answers]


def _distribution(states: States, outcomes: Any) -> dict[int, float]:
    if not isinstance(outcomes, Iterable):
        raise ValueError(f"expected (state, probability) pairs, got {outcomes!r}")
    row = defaultdict[int, float](float)
    for outcome in outcomes.items() if isinstance(outcomes, Mapping) else outcomes:
        try:
            state, probability = outcome[0], float(outcome[1])
        except (TypeError, ValueError, LookupError):
            raise ValueError(f"expected a (state, probability) pair, got {outcome!r}") from None
        if not probability >= -ROUNDING:
            raise ValueError(f"the probability of {state!r} must be in [0, 1], got {probability}")
        if probability > 0:
            row[states.index(state)] += probability
    total = math.fsum(row.values())
    if abs(total - 1) > ROUNDING:
        raise ValueError(f"probabilities must sum to 1, got {total:.9g}")
    return {index: probability / total for index, probability in row.items()}


def _matrix_reader(states: States, matrices: Any) -> Any:
    from scipy import sparse

    size = len(states.all)
    shapes = [np.shape(matrix) for matrix in matrices] if isinstance(matrices, Iterable) else None
    if shapes != [(size, size)] * 2:
        raise ValueError(
            "transition must be a function (state, action), or two matrices (idle, update) of "
            f"shape ({size}, {size}), got shape {np.shape(matrices) if shapes is None else shapes}"
        )
    by_action = [sparse.csr_array(matrix) for matrix in matrices]

    def read(state: Any, action: int) -> Iterable[tuple[Any, float]]:
        matrix, index = by_action[action], states.index(state)
        row = slice(matrix.indptr[index], matrix.indptr[index + 1])
        return zip((states.all[to] for to in matrix.indices[row]), matrix.data[row], strict=True)

    return read
