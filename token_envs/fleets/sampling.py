"""Compiled steps for copies of a fleet, on the sensors' own tables laid end to end.

The random streams and the habits of the kernels are those of `token_envs.sampling`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Bools, Floats, Ints, Masks, Streams
from ..compiled import kernel
from ..hooks import NO_MOVE, RESET
from ..model import Model
from ..sampling import (
    CAPACITY,
    EXTRA_REFILL,
    STRIDE,
    SURE_REFILL,
    Tables,
    next_level,
    sample_entry,
    uniform,
)
from .model import Fleet

UPDATE = 1
# The columns of `FleetTables.sizes`.
N_BUCKETS, N_FIELDS, N_BUDGETS, RESET_STATE = range(4)


class FleetTables(NamedTuple):
    """The tables of every kind of sensor, one below the other.

    Each kind's system states are followed by a *reset state*, where idling leads to the start
    distribution at no cost. Row 2 × state + action belongs to a state and an action.
    """

    bounds: Ints  # by row: where its transitions begin
    successors: Ints
    probabilities: Floats
    cost: Floats  # by row
    spends: Floats  # by row and budget
    values: Ints  # by state and field
    possible: Bools  # by state: whether the system allows an update
    applies: Bools  # by state and bucket
    prices: Ints  # by state and bucket: the level that an update needs
    sizes: Ints  # by kind: N_BUCKETS, N_FIELDS, N_BUDGETS and RESET_STATE
    rules: Ints  # by kind and bucket: SURE_REFILL, EXTRA_REFILL and CAPACITY
    chances: Floats  # by kind and bucket: the probability of the extra refill
    shares: Floats  # by kind: its weight over the number of sensors
    kinds: Ints  # by sensor

    @classmethod
    def of(cls, fleet: Fleet) -> "FleetTables":
        layout = fleet.layout
        parts = []
        n_states = 0
        n_entries = 0
        for model in fleet.kinds:
            part = _tables_of_kind(model, first_state=n_states, first_entry=n_entries)
            parts.append(part)
            n_states += len(part["values"])
            n_entries += len(part["successors"])
        stacked = {name: _stack([part[name] for part in parts]) for name in parts[0]}
        return cls(**stacked, shares=layout.weights / layout.sensors.size, kinds=layout.sensors)


def _tables_of_kind(model: Model, first_state: int, first_entry: int) -> dict[str, Array]:
    """One kind's part of each table in `FleetTables`."""
    system = model.system
    tables = Tables.of(model)
    reset_state = first_state + system.size
    sizes = [len(model.buckets), len(system.fields), len(system.budgets), reset_state]
    return {
        "bounds": tables.row_bounds + first_entry,
        "successors": tables.successors + first_state,
        "probabilities": tables.probabilities,
        "cost": _with_zero_rows(system.cost.ravel(), 2),
        "spends": _with_zero_rows(system.spends.reshape(-1, system.cost.size).T, 2),
        "values": _with_zero_rows(system.states, 1),
        "possible": _with_zero_rows(tables.possible[UPDATE], 1),
        "applies": _with_zero_rows(tables.applies.T, 1),
        "prices": _with_zero_rows(tables.spends[:, UPDATE].T, 1),
        "sizes": np.array([sizes]),
        "rules": tables.buckets[None],
        "chances": tables.refill_probabilities[None],
    }


def _with_zero_rows(table: Array, count: int) -> Array:
    zeros = np.zeros((count, *table.shape[1:]), table.dtype)
    return np.concatenate([table, zeros])


def _stack(tables: Sequence[Array]) -> Array:
    """The tables one below the other, with zeros beside the narrower ones."""
    n_rows = sum(len(table) for table in tables)
    widths = np.max([table.shape for table in tables], axis=0)[1:]
    stacked = np.zeros((n_rows, *widths), tables[0].dtype)
    first_row = 0
    for table in tables:
        corner = tuple(slice(length) for length in table.shape)
        stacked[first_row:][corner] = table
        first_row += len(table)
    return stacked


class Copies:
    """Some copies of a fleet, each with a random stream of its own.

    A slot is one call of `choose`, and then one of `advance`.

    Attributes:
        values: By copy, the observation's true values.
        states: By copy and sensor, the system's state in the fleet's tables.
        masks: By copy and pick, whether it is allowed.
        sent: By copy and sensor, whether the last choice has it update.
    """

    def __init__(self, fleet: Fleet, streams: Streams) -> None:
        self.layout = fleet.layout
        self.streams = streams
        self.tables = FleetTables.of(fleet)
        n_copies = streams.size
        n_sensors = self.layout.sensors.size
        self.values = np.tile(self.layout.lows, (n_copies, 1))
        self.states = np.zeros((n_copies, n_sensors), np.int64)
        self.masks = np.zeros((n_copies, 1 + n_sensors), np.int8)
        self.masks[:, 0] = 1  # a channel may always idle
        self.sent = np.zeros((n_copies, n_sensors), np.bool_)
        self._n_budgets = int(self.layout.counts @ self.tables.sizes[:, N_BUDGETS])

    def choose(self, picks: Ints, strict: bool = False) -> Bools:
        """Set `sent` from each copy's picks, and return which copies made a masked pick."""
        self.sent, invalid = _grant(picks, self.masks)
        if strict and invalid.any():
            copy = int(invalid.argmax())
            channel = self.masks[copy, picks[copy]].argmin()
            raise self._masked_error(copy, picks[copy, channel])
        return invalid

    def advance(self, moves: Ints) -> tuple[Floats, Floats, Floats]:
        """Step, reset or leave each copy. Return the rewards, sensors' costs and charges."""
        return _advance(
            tuple(self.tables),  # a plain tuple reaches a kernel faster than a named one
            self.values,
            self.states,
            self.masks,
            self.sent,
            self.streams,
            moves,
            self._n_budgets,
        )

    def place(self, copies: int | Bools, observations: Ints) -> None:
        """Put some copies where they show these true values."""
        layout = self.layout
        kinds = layout.sensors
        reset_states = self.tables.sizes[:, RESET_STATE]
        first_states = np.append(0, reset_states[:-1] + 1)
        system_sizes = reset_states - first_states

        cells = layout.cells(observations)
        system_states = (cells - layout.first_cells[kinds]) % system_sizes[kinds]
        self.states[copies] = first_states[kinds] + system_states
        self.values[copies] = observations
        self.masks[copies, 1:] = layout.allowed[cells]

    def _masked_error(self, copy: int, pick: int) -> ValueError:
        layout = self.layout
        sensor = pick - 1
        observation = self.values[copy, layout.starts[sensor] : layout.starts[sensor + 1]]
        error = layout.kinds[layout.sensors[sensor]].masked_error(UPDATE, observation)
        return ValueError(f"sensor {pick} cannot be picked: its {error}")


@kernel
def _grant(picks: Ints, masks: Masks) -> tuple[Bools, Bools]:
    """The sensors that send in each copy, and whether any of its picks was masked."""
    n_copies, n_picks = masks.shape
    sent = np.zeros((n_copies, n_picks - 1), np.bool_)
    invalid = np.zeros(n_copies, np.bool_)
    for copy in range(n_copies):
        for pick in picks[copy]:
            if pick:
                sent[copy, pick - 1] = masks[copy, pick]
                invalid[copy] |= not masks[copy, pick]
    return sent, invalid


@kernel
def _advance(
    table_arrays: tuple[Any, ...],
    observations: Ints,
    states: Ints,
    masks: Masks,
    sent: Bools,
    streams: Streams,
    moves: Ints,
    n_budgets: int,
) -> tuple[Floats, Floats, Floats]:
    """One slot of every sensor in every copy. A reset is a step from each kind's reset state."""
    tables = FleetTables(*table_arrays)
    rewards = np.zeros(moves.size)
    costs = np.zeros(states.shape)
    charges = np.zeros((moves.size, n_budgets))
    one = np.uint64(1)
    for copy in range(moves.size):
        if moves[copy] == NO_MOVE:
            continue
        is_step = moves[copy] != RESET
        stream = streams[copy]
        observation = observations[copy]
        weighted_cost = 0.0
        column = np.uint64(0)  # in the observation
        budget = np.uint64(0)  # in the charges
        for i in range(tables.kinds.size):
            kind = np.uint64(tables.kinds[i])
            state = np.uint64(states[copy, i] if is_step else tables.sizes[kind, RESET_STATE])
            sends = sent[copy, i] & is_step
            sent[copy, i] = sends
            row = state + state + np.uint64(sends)

            # Pay for the slot.
            costs[copy, i] = tables.cost[row]
            weighted_cost += tables.shares[kind] * tables.cost[row]
            for k in range(np.uint64(tables.sizes[kind, N_BUDGETS])):
                charges[copy, budget] = tables.spends[row, k]
                budget += one

            # Move the system.
            stream += STRIDE
            end = tables.bounds[row + one]
            entry = sample_entry(tables.probabilities, tables.bounds[row], end, uniform(stream))
            next_state = np.uint64(tables.successors[entry])
            states[copy, i] = next_state

            # Move the buckets, whose levels are kept in the observation.
            can_update = tables.possible[next_state]
            for k in range(np.uint64(tables.sizes[kind, N_BUCKETS])):
                stream += STRIDE
                is_lucky = uniform(stream) < tables.chances[kind, k]
                refill = tables.rules[kind, k, SURE_REFILL]
                refill += tables.rules[kind, k, EXTRA_REFILL] * is_lucky
                refill *= tables.applies[state, k]
                spent = tables.prices[state, k] * sends
                capacity = tables.rules[kind, k, CAPACITY]
                level = next_level(observation[column], spent, refill, capacity) * is_step
                can_update &= level >= tables.prices[next_state, k]
                observation[column] = level
                column += one

            # Show the system's fields, and the mask.
            for field in range(np.uint64(tables.sizes[kind, N_FIELDS])):
                observation[column] = tables.values[next_state, field]
                column += one
            masks[copy, i + 1] = can_update
        streams[copy] = stream
        rewards[copy] = 0.0 - weighted_cost
    return rewards, costs, charges
