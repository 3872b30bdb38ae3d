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


def transition_rows(states: States, transition: Any, allowed: Bools) -> Rows:
    """Row `actions * state + action` is the next state's distribution."""
    count = allowed.shape[1]
    read = transition if callable(transition) else _matrix_reader(states, transition, count)
    bounds, successors, probabilities = [0], list[int](), list[float]()
    for state, actions in zip(states.all, _effective(allowed).tolist(), strict=True):
        for action in actions:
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


def cost_table(states: States, cost: Any, allowed: Bools) -> Floats:
    """The cost of each state and action."""
    return _numbers(states, "cost", cost, allowed, along=0)


def spend_table(states: States, name: str, spends: Any, allowed: Bools, applies: Bools) -> Floats:
    """What each state and action charges to a budget: nothing, where it does not apply."""
    if spends is None:
        return np.outer(applies, np.arange(allowed.shape[1]) > 0).astype(np.float64)
    if callable(spends):
        given, asked = spends, dict(zip(states.all, applies.tolist(), strict=True))
        return _numbers(states, name, lambda s, a: given(s, a) if asked[s] else 0, allowed, 1)
    return np.asarray(_numbers(states, name, spends, allowed, along=1) * applies[:, None] + 0.0)


def allowed_table(states: States, allowed: Any, can_update: Bools, count: int) -> Bools:
    """Whether each state allows each action."""
    table = np.column_stack([np.ones_like(can_update), *[can_update] * (count - 1)])
    if allowed is None:
        return table
    if callable(allowed):
        columns = [_truths(states, "allowed", lambda s, a=a: allowed(s, a)) for a in range(count)]
        allowed = np.transpose(columns)
    given = np.array(allowed, dtype=object)
    if given.shape != table.shape or not np.isin(given, (0, 1)).all():
        raise ValueError(
            f"allowed must be a function (state, action) -> bool, or booleans of shape "
            f"{table.shape}, got {allowed!r}"
        )
    table &= given.astype(np.bool_)
    if not table[:, 0].all():
        raise ValueError(
            f"allowed forbids action 0 at {states.all[table[:, 0].argmin()]}, but idling must "
            "be allowed in every state; give it a high cost there instead"
        )
    return table


def _effective(allowed: Bools) -> Ints:
    """An action that is not allowed is idling, and the description is not asked about it."""
    return allowed * np.arange(allowed.shape[1])


def _numbers(states: States, name: str, source: Any, allowed: Bools, along: int) -> Floats:
    """A number for each state and action. A vector runs `along` the states (0) or the actions."""
    effective = _effective(allowed)
    if callable(source):
        pairs = zip(states.all, effective.tolist(), strict=True)
        source = [[source(state, action) for action in actions] for state, actions in pairs]
    given = np.array(source, dtype=object)
    if given.shape not in ((allowed.shape[along],), allowed.shape):
        raise ValueError(
            f"{name} must be a function (state, action) -> number, or an array of shape "
            f"({allowed.shape[along]},) or {allowed.shape}, got shape {given.shape}"
        )
    given = given if given.ndim == 2 else np.expand_dims(given, 1 - along)
    table = np.take_along_axis(np.broadcast_to(given, allowed.shape), effective, axis=1)
    for row, value in enumerate(table.flat):
        if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
            state, action = divmod(row, allowed.shape[1])
            raise ValueError(
                f"{name} of {states.all[state]} with action {action} must be a finite number, "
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


def _matrix_reader(states: States, matrices: Any, count: int) -> Any:
    from scipy import sparse

    size = len(states.all)
    shapes = [np.shape(matrix) for matrix in matrices] if isinstance(matrices, Iterable) else None
    if shapes != [(size, size)] * count:
        raise ValueError(
            f"transition must be a function (state, action), or {count} matrices, one per action, "
            f"of shape ({size}, {size}), got shape "
            f"{np.shape(matrices) if shapes is None else shapes}"
        )
    by_action = [sparse.csr_array(matrix) for matrix in matrices]

    def read(state: Any, action: int) -> Iterable[tuple[Any, float]]:
        matrix, index = by_action[action], states.index(state)
        row = slice(matrix.indptr[index], matrix.indptr[index + 1])
        return zip((states.all[to] for to in matrix.indices[row]), matrix.data[row], strict=True)

    return read
