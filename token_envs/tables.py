"""Turn the parts of a system's description, functions or arrays, into checked tables.

An action that a state does not allow is replaced by that state's *fallback*, which is usually to
idle. Its entries repeat the fallback's, and the description is never asked about it. A table of the
*effective* actions holds, by state and action, the one that takes effect.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from types import GeneratorType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, Bools, Floats, Ints
from .matrices import rows_of_matrices
from .rows import ROUNDING, Rows
from .states import State, States

# The axes of a table by state and action.
STATE_AXIS = 0
ACTION_AXIS = 1

# The forms in which a description may give each part.
Outcomes = Mapping[State, float] | Iterable[tuple[State, float]]
TransitionFunction = Callable[[State, int], Outcomes]
Transitions = TransitionFunction | Sequence[object] | ArrayLike
Numbers = Callable[[State, int], float] | ArrayLike
Allowed = Callable[[State, int], bool] | ArrayLike
Predicate = Callable[[State], bool] | ArrayLike
Idle = Callable[[State], int] | ArrayLike | None


def transition_rows(states: States, transition: Transitions, effective: Ints) -> Rows:
    """P(s' | s, a), in the row `number of actions × s + a`."""
    if not callable(transition):
        return rows_of_matrices(states, transition, effective)
    bounds = [0]
    successors: list[int] = []
    probabilities: list[float] = []
    for state, actions in zip(states.all, effective.tolist(), strict=True):
        for action in actions:
            outcomes = transition(state, action)
            try:
                row = _distribution(states, outcomes)
            except ValueError as error:
                raise ValueError(f"transition from {state} with action {action}: {error}") from None
            successors.extend(row.keys())
            probabilities.extend(row.values())
            bounds.append(len(successors))
    return Rows(np.array(bounds), np.array(successors), np.array(probabilities))


def start_distribution(states: States, start: State) -> Floats:
    """The probability of starting in each state, from one state or from a mapping."""
    is_distribution = isinstance(start, Mapping) and start.keys() != states.fields.keys()
    outcomes = start if is_distribution else [(start, 1)]
    try:
        row = _distribution(states, outcomes)
    except ValueError as error:
        raise ValueError(f"start: {error}") from None
    distribution = np.zeros(states.size)
    distribution[list(row)] = list(row.values())
    return distribution


def cost_table(states: States, cost: Numbers, effective: Ints) -> Floats:
    """The cost of each state and action."""
    return _number_table(states, "cost", cost, effective, vector_axis=STATE_AXIS)


def spend_table(
    states: States, name: str, spends: Numbers, effective: Ints, applies: Bools
) -> Floats:
    """What each state and action charges to a budget: nothing, where it does not apply."""
    if not callable(spends):
        table = _number_table(states, name, spends, effective, vector_axis=ACTION_AXIS)
        return np.where(applies[:, None], table + 0.0, 0.0)  # adding 0.0 turns −0.0 into 0.0

    applies_in = dict(zip(states.all, applies.tolist(), strict=True))

    def spends_where_it_applies(state: State, action: int) -> float:
        return spends(state, action) if applies_in[state] else 0

    return _number_table(states, name, spends_where_it_applies, effective, vector_axis=ACTION_AXIS)


def idle_actions(states: States, idle: Idle, n_actions: int) -> Ints | None:
    """The action that idles in each state, if the system has one."""
    if idle is None:
        return None
    given = np.asarray([idle(state) for state in states.all] if callable(idle) else idle)
    is_whole = given.dtype.kind in "iu" and given.shape in ((), (states.size,))
    if not is_whole or given.min() < 0 or given.max() >= n_actions:
        raise ValueError(
            f"idle must be None, an action from 0 to {n_actions - 1}, or such an action for each "
            f"state, got {idle!r}"
        )
    return np.full(states.size, given, np.int64)


def allowed_table(
    states: States, allowed: Allowed | None, can_update: Bools, idle: Ints | None, n_actions: int
) -> Bools:
    """Whether each state allows each action."""
    table = np.repeat(can_update[:, None], n_actions, axis=ACTION_AXIS)
    if idle is not None:
        table[np.arange(states.size), idle] = True
    if allowed is not None:
        table &= _given_masks(states, allowed, n_actions)

    if idle is None:
        is_stuck = ~table.any(axis=ACTION_AXIS)
        if is_stuck.any():
            raise ValueError(f"no action is allowed at {states[int(is_stuck.argmax())]}")
        return table
    can_idle = table[np.arange(states.size), idle]
    if not can_idle.all():
        state = int(can_idle.argmin())
        raise ValueError(
            f"allowed forbids action {idle[state]} at {states[state]}, but idling must be allowed "
            "in every state; give it a high cost there instead, or say idle=None"
        )
    return table


def effective_actions(allowed: Bools, fallbacks: Ints) -> Ints:
    """By state and action: the action itself where it is allowed, and the fallback elsewhere."""
    return np.where(allowed, np.arange(allowed.shape[-1]), fallbacks[..., None])


def _given_masks(states: States, allowed: Allowed, n_actions: int) -> Bools:
    shape = states.size, n_actions
    if callable(allowed):
        columns = []
        for action in range(n_actions):
            answers = [allowed(state, action) for state in states.all]
            columns.append(_as_booleans(states, "allowed", answers))
        allowed = np.transpose(columns)
    given = _as_array(allowed, shape)
    if given.shape != shape or not np.isin(given, (0, 1)).all():
        raise ValueError(
            f"allowed must be a function (state, action) -> bool, or booleans of shape {shape}, "
            f"got {allowed!r}"
        )
    return given.astype(np.bool_)


def state_mask(states: States, name: str, where: Predicate | None) -> Bools:
    """A set of states that was given as a predicate or as an array. None is every state."""
    size = states.size
    if where is None:
        return np.ones(size, np.bool_)
    if callable(where):
        answers = [where(state) for state in states.all]
        return np.array(_as_booleans(states, name, answers))
    mask = np.array(where)
    if mask.shape != (size,) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"{name} must be a function of the state or {size} booleans, got {where!r}"
        )
    return mask.astype(np.bool_)


def _number_table(
    states: States, name: str, source: Numbers, effective: Ints, vector_axis: int
) -> Floats:
    """A finite number for each state and action. A vector is taken to run along `vector_axis`."""
    if callable(source):
        rows = []
        for state, actions in zip(states.all, effective.tolist(), strict=True):
            rows.append([source(state, action) for action in actions])
        source = rows

    vector_shape = (effective.shape[vector_axis],)
    given = _as_array(source, effective.shape, vector_shape)
    if given.shape not in (vector_shape, effective.shape):
        raise ValueError(
            f"{name} must be a function (state, action) -> number, or an array of shape "
            f"{vector_shape} or {effective.shape}, got shape "
            f"{getattr(source, 'shape', given.shape)}"
        )
    if given.shape == vector_shape:
        other_axis = 1 - vector_axis
        given = np.broadcast_to(np.expand_dims(given, other_axis), effective.shape)
    table = np.take_along_axis(given, effective, axis=ACTION_AXIS)

    if table.dtype == object:
        is_number = np.frompyfunc(_is_finite_number, 1, 1)(table).astype(np.bool_)
    else:
        is_number = np.isfinite(table)
    if not is_number.all():
        index, action = np.argwhere(~is_number)[0].tolist()
        raise ValueError(
            f"{name} of {states[index]} with action {action} must be a finite number, "
            f"got {table.item(index, action)!r}"
        )
    return table.astype(np.float64, order="C")


def _as_array(values: Any, *shapes: tuple[int, ...]) -> Array:
    """An array of real numbers as it is. Anything else keeps its own objects, to be checked.

    A sparse matrix is made dense only if it has one of the `shapes`, as a row or a column may.
    """
    if hasattr(values, "toarray"):
        shape = tuple(length for length in values.shape if length != 1)
        if values.shape in shapes:
            values = values.toarray()
        elif shape in shapes:
            values = values.toarray().ravel()
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return np.asarray(values)
    return np.array(values, dtype=object)


def _is_finite_number(value: object) -> bool:
    if type(value) is float or type(value) is int:  # these are far quicker to tell than a `Real`
        return math.isfinite(value)
    return isinstance(value, Real | np.bool_) and math.isfinite(value)


def _as_booleans(states: States, name: str, answers: Sequence[object]) -> list[bool]:
    """A predicate's answer for each state. It warns of one that looks like a weight."""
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


def _distribution(states: States, outcomes: Outcomes) -> dict[int, float]:
    """The probability of each state index, with repeats summed and the total made exactly 1."""
    if type(outcomes) not in (list, tuple, GeneratorType):  # these are far quicker to tell
        if not isinstance(outcomes, Iterable):
            raise ValueError(f"expected (state, probability) pairs, got {outcomes!r}")
        if isinstance(outcomes, Mapping):
            outcomes = outcomes.items()

    row = defaultdict[int, float](float)
    for outcome in outcomes:
        try:
            state = outcome[0]
            probability = float(outcome[1])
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
