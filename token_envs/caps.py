"""Find a system's caps: the ends of those fields that stand for a quantity with no bound.

A field is *capped* if a move that raises it by one just below its top leaves it at the top, and the
cost or a spend rises along it. A field that goes below zero may be capped at its bottom too.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from .arrays import Bools, Floats, Ints
from .rows import Rows

ROUNDING = 1e-12


class SystemTables(Protocol):
    """The parts of a `System` that show its caps."""

    fields: dict[str, range]
    age: str | None
    size: int
    states: Ints
    allowed: Bools
    rows: Rows
    cost: Floats
    spends: Floats


class Cap(NamedTuple):
    """One end of one field. A state's *depth* is how far that field is from it."""

    field: str
    value: int
    states: Ints  # the indices of those at depth 0, rising
    step: int  # from a state's index to that of its twin, which is one deeper
    n_depths: int  # up to the field's other end, or to zero

    def twins(self, depth: int) -> Ints:
        """The states at a depth, in the order of `states`."""
        return self.states + depth * self.step


class Moves(NamedTuple):
    """The transitions out of the states at one depth, under the allowed actions."""

    rows: Ints  # the position in `Cap.states` × the number of actions + the action
    successors: Ints
    depths: Ints  # of the successors
    probabilities: Floats

    def chance_of(self, depth: int, n_rows: int) -> Floats:
        """By row, the probability of landing at a depth."""
        return np.asarray(
            np.bincount(self.rows, self.probabilities * (self.depths == depth), n_rows), np.float64
        )


def moves_from(system: SystemTables, cap: Cap, depth: int) -> Moves:
    """The transitions out of the states at a depth."""
    n_actions = system.allowed.shape[1]
    states = cap.twins(depth)
    own_rows = np.flatnonzero(system.allowed[states])
    rows = states[own_rows // n_actions] * n_actions + own_rows % n_actions
    firsts = system.rows.bounds[rows]
    lengths = system.rows.bounds[rows + 1] - firsts
    entries = np.repeat(firsts + lengths - lengths.cumsum(), lengths) + np.arange(lengths.sum())
    successors = system.rows.successors[entries]
    values = system.states[successors, list(system.fields).index(cap.field)]
    probabilities = system.rows.probabilities[entries]
    return Moves(own_rows.repeat(lengths), successors, abs(values - cap.value), probabilities)


def find_caps(system: SystemTables, declared: tuple[str, ...] | None) -> tuple[Cap, ...]:
    """The caps of the `declared` fields, or with None those that the tables show."""
    caps = []
    for name in system.fields:
        if declared is not None and name not in declared:
            continue
        ends = _ends_of(system, name)
        if declared is None:
            caps += [
                end for end in ends if _has_rising_amount(system, end) and _is_clipped(system, end)
            ]
        elif len(ends) == 1:
            caps += ends
        else:
            caps += [end for end in ends if _has_rising_amount(system, end)] or ends
    return tuple(caps)


def _ends_of(system: SystemTables, name: str) -> list[Cap]:
    values = system.fields[name]
    shape = [len(each) for each in system.fields.values()]
    axis = list(system.fields).index(name)
    stride = math.prod(shape[axis + 1 :])
    firsts = np.arange(0, system.size, stride * len(values))
    at_bottom = np.add.outer(firsts, np.arange(stride)).ravel()
    at_top = at_bottom + stride * (len(values) - 1)

    ends = []
    if values[-1] > 0 or values[0] >= 0:
        ends.append(Cap(name, values[-1], at_top, -stride, min(len(values), values[-1] + 1)))
    if values[0] < 0:
        ends.append(Cap(name, values[0], at_bottom, stride, min(len(values), 1 - values[0])))
    return ends


def _has_rising_amount(system: SystemTables, end: Cap) -> bool:
    """Whether the cost or a spend rises at this end, and never falls on the way from its least."""
    for amounts in (system.cost, *system.spends):
        is_rising = _rises_to(system, amounts, end, 0) | stops_a_step_early(system, amounts, end)
        rising_actions = is_rising.any(axis=0)
        if not rising_actions.any():
            continue
        by_depth = np.add.outer(np.arange(end.n_depths) * end.step, end.states)
        totals = amounts[by_depth, rising_actions.argmax()].sum(axis=1)
        outwards = totals[: totals.argmin() + 1]
        if outwards.size > 1 and (np.diff(outwards) <= ROUNDING * abs(outwards[1:])).all():
            return True
    return False


def _rises_to(system: SystemTables, amounts: Floats, end: Cap, depth: int) -> Bools:
    """By state at the end and action: whether the amount at a depth is above the next deeper."""
    if depth + 1 >= end.n_depths:
        return np.zeros(amounts[end.states].shape, np.bool_)
    here, deeper = end.twins(depth), end.twins(depth + 1)
    is_higher = amounts[here] - amounts[deeper] > ROUNDING * abs(amounts[here])
    return is_higher & system.allowed[here] & system.allowed[deeper]


def stops_a_step_early(system: SystemTables, amounts: Floats, end: Cap) -> Bools:
    """Likewise, whether it rises but for the last step, as a charge on the *next* age does."""
    is_rising = _rises_to(system, amounts, end, 1) & _rises_to(system, amounts, end, 2)
    if not is_rising.any():
        return is_rising
    return is_rising & np.equal(amounts[end.states], amounts[end.twins(1)])


def _is_clipped(system: SystemTables, end: Cap) -> bool:
    """Whether the field moves as a count would that is cut off at this end."""
    n_rows = system.allowed[end.states].size
    at_end = moves_from(system, end, 0)
    below = moves_from(system, end, 1)
    if not (below.chance_of(0, n_rows) * at_end.chance_of(0, n_rows)).any():
        return False
    if end.field == system.age:
        return True
    # A field that can leap from end to end, as any of two values can, is a label and no count.
    if (moves_from(system, end, end.n_depths - 1).depths == 0).any() and not _copies_another(
        system, end
    ):
        return False
    return not _is_weather(at_end, below, n_rows)


def _is_weather(at_end: Moves, below: Moves, n_rows: int) -> bool:
    """Whether nothing steers the field and it is never reset, as with a channel or a price."""
    for moves in (at_end, below):
        mean_depths = np.bincount(moves.rows, moves.probabilities * moves.depths, n_rows)
        if np.ptp(mean_depths[moves.rows]) > 1e-9:
            return False
    falls = {*at_end.depths[at_end.depths > 0].tolist(), *below.depths[below.depths > 1].tolist()}
    return len(falls) > 1


def _copies_another(system: SystemTables, end: Cap) -> bool:
    """Whether it counts up by itself, and leaps only from some values of the other fields.

    So does a receiver's age that takes on the age of what a relay holds.
    """
    leaps = moves_from(system, end, end.n_depths - 1)
    n_leaping = np.unique(leaps.rows[leaps.depths == 0] // system.allowed.shape[1]).size
    return end.n_depths > 3 and 2 * n_leaping < end.states.size
