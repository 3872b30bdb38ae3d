"""Compiled steps for copies of a fleet, on the sensors' own tables laid end to end."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..compiled import kernel
from ..sampling import STRIDE, Streams, Tables, entry_of, next_level, uniform
from ..taps import NO_MOVE, RESET
from .model import Fleet


class Joined(NamedTuple):
    """Each kind's states are followed by one more, whose idling leads to its start at no cost."""

    bounds: Ints
    successors: Ints
    probabilities: Floats
    cost: Floats  # by row
    spends: Floats  # by row and budget
    values: Ints  # by state and field
    possible: Bools
    applies: Bools  # by state and bucket
    prices: Ints  # by state and bucket
    sizes: Ints  # by kind: its buckets, fields and budgets, and its extra state
    rules: Ints  # by kind and bucket: base, gain and capacity
    chances: Floats
    shares: Floats  # by kind: its weight over the number of sensors
    kinds: Ints  # by sensor

    @classmethod
    def of(cls, fleet: Fleet) -> "Joined":
        parts, sizes, states, entries = [], [], 0, 0
        for model in fleet.kinds:
            own, system = Tables.of(model), model.system
            by_state = system.states, own.possible[1], own.applies.T, own.prices[:, 1].T
            by_row = system.cost.ravel(), system.spends.reshape(-1, system.cost.size).T
            parts.append(
                (
                    own.bounds + entries,
                    own.successors + states,
                    own.probabilities,
                    *(_extended(table, 2) for table in by_row),
                    *(_extended(table, 1) for table in by_state),
                    own.rules[None],
                    own.chances[None],
                )
            )
            states, entries = states + system.size + 1, entries + own.successors.size
            sizes.append((len(model.buckets), len(system.fields), len(system.budgets), states - 1))
        *tables, rules, chances = map(_stacked, zip(*parts, strict=True))
        layout = fleet.layout
        shares = layout.weights / layout.sensors.size
        return cls._make([*tables, np.array(sizes), rules, chances, shares, layout.sensors])


def _extended(table: Any, rows: int) -> Any:
    return np.concatenate([table, np.zeros((rows, *table.shape[1:]), table.dtype)])


def _stacked(tables: Any) -> Any:
    """One below the other, with zeros beside the narrower ones."""
    widths = np.max([table.shape for table in tables], axis=0)[1:]
    whole, at = np.zeros((sum(map(len, tables)), *widths), tables[0].dtype), 0
    for table in tables:
        whole[at:][tuple(map(slice, table.shape))] = table
        at += len(table)
    return whole


class Copies:
    """Some copies of a fleet, each with a random stream of its own.

    Attributes:
        values: By copy, the observation.
        states: By copy and sensor, the system's state in the joined tables.
        masks: By copy and pick, whether it is allowed.
        sent: By copy and sensor, whether the last choice has it update.
    """

    def __init__(self, fleet: Fleet, streams: Streams) -> None:
        self.layout, self.streams, self.tables = fleet.layout, streams, Joined.of(fleet)
        self.values = np.tile(self.layout.lows, (streams.size, 1))
        self.states = np.zeros((streams.size, self.layout.sensors.size), np.int64)
        self.masks = np.eye(1, self.layout.sensors.size + 1, dtype=np.int8).repeat(streams.size, 0)
        self.sent = np.zeros(self.states.shape, np.bool_)
        self._budgets = int(self.layout.counts @ self.tables.sizes[:, 2])

    def choose(self, picks: Ints, strict: bool = False) -> Bools:
        """Set `sent`, and say which copies made a masked pick."""
        self.sent, invalid = _choose(picks, self.masks)
        if strict and invalid.any():
            copy, layout = invalid.argmax(), self.layout
            pick = picks[copy, self.masks[copy, picks[copy]].argmin()]
            own = self.values[copy, layout.starts[pick - 1] : layout.starts[pick]]
            error = layout.kinds[layout.sensors[pick - 1]].masked_error(1, own)
            raise ValueError(f"sensor {pick} cannot be picked: its {error}")
        return invalid

    def advance(self, moves: Ints) -> tuple[Floats, Floats, Floats]:
        """Step, reset or leave each copy. Return the rewards, each sensor's cost and charges."""
        arrays = self.values, self.states, self.masks, self.sent, self.streams
        return _advance(tuple(self.tables), arrays, moves, self._budgets)

    def place(self, copies: Any, observations: Ints) -> None:
        """Put some copies where they show these true values."""
        layout = self.layout
        cells, extra = layout.cells(observations), self.tables.sizes[:, 3]
        first = np.append(0, extra[:-1] + 1)
        within = cells - layout.first_cells[layout.sensors]
        self.states[copies] = first[layout.sensors] + within % (extra - first)[layout.sensors]
        self.values[copies], self.masks[copies, 1:] = observations, layout.allowed[cells]


@kernel
def _choose(picks: Ints, masks: Any) -> tuple[Bools, Bools]:
    sent, invalid = (
        np.zeros((len(masks), masks.shape[1] - 1), np.bool_),
        np.zeros(len(masks), np.bool_),
    )
    for copy in range(len(picks)):
        for pick in picks[copy]:
            if pick:
                sent[copy, pick - 1] = masks[copy, pick]
                invalid[copy] |= not masks[copy, pick]
    return sent, invalid


@kernel
def _advance(tables: Any, arrays: Any, moves: Ints, budgets: int) -> tuple[Floats, Floats, Floats]:
    bounds, successors, probabilities, cost, spends, values, possible, applies, prices = tables[:9]
    sizes, rules, chances, shares, kinds = tables[9:]
    observations, states, masks, sent, streams = arrays
    rewards, costs = np.zeros(moves.size), np.zeros(states.shape)
    charges, one = np.zeros((moves.size, budgets)), np.uint64(1)
    for copy in range(moves.size):
        if moves[copy] == NO_MOVE:
            continue
        stream, going, shown, total = streams[copy], moves[copy] != RESET, observations[copy], 0.0
        column = charged = np.uint64(0)  # unsigned indices skip the wrap-around test
        for i in range(kinds.size):
            kind = np.uint64(kinds[i])
            buckets, action = np.uint64(sizes[kind, 0]), sent[copy, i] & going
            state = np.uint64(states[copy, i] if going else sizes[kind, 3])
            row = state + state + np.uint64(action)
            costs[copy, i], sent[copy, i] = cost[row], action
            total += shares[kind] * cost[row]
            for k in range(np.uint64(sizes[kind, 2])):
                charges[copy, charged] = spends[row, k]
                charged += one

            stream += STRIDE
            entry = entry_of(probabilities, bounds[row], bounds[row + one], uniform(stream))
            landing = np.uint64(successors[entry])
            allowed = possible[landing]
            for k in range(buckets):
                stream += STRIDE
                gained = rules[kind, k, 0] + rules[kind, k, 1] * (
                    uniform(stream) < chances[kind, k]
                )
                spent, capacity = prices[state, k] * action, rules[kind, k, 2]
                level = going * next_level(
                    shown[column], spent, gained * applies[state, k], capacity
                )
                shown[column], allowed = level, allowed & (level >= prices[landing, k])
                column += one
            for field in range(np.uint64(sizes[kind, 1])):
                shown[column] = values[landing, field]
                column += one
            states[copy, i], masks[copy, i + 1] = landing, allowed
        streams[copy], rewards[copy] = stream, 0.0 - total
    return rewards, costs, charges
