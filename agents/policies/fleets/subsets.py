"""A small fleet seen as one system, whose actions are the sets of sensors that may send."""

import itertools
import math
from functools import cached_property

import numpy as np

from token_envs.arrays import Array, Bools, Ints
from token_envs.fleets.layout import FleetLayout
from token_envs.layout import Layout

from ..base import MAX_STATES

MAX_SUBSETS = 255
MAX_PAIRS = 50_000_000  # of a state and a set
MAX_FIELDS = 30
AT_ANY_SIZE = "solve_relaxed gives a bound and a policy at any size, and simulate scores any policy"


def why_too_large(layout: FleetLayout) -> str | None:
    """The reason that exact work on a fleet is refused, or None if it is not."""
    if layout.log_size > 15:
        return f"about 1e{layout.log_size:.0f} states; the limit for exact work is {MAX_STATES:,}"
    n_states = math.prod(layout.kinds[kind].size for kind in layout.sensors)
    if n_states > MAX_STATES:
        return f"{n_states:,} states; the limit for exact work is {MAX_STATES:,}"
    if layout.lows.size > MAX_FIELDS:
        return f"{layout.lows.size:,} fields; the limit for exact work is {MAX_FIELDS}"
    n_sets = sum(math.comb(layout.sensors.size, count) for count in _set_sizes(layout))
    if n_sets > MAX_SUBSETS or n_states * n_sets > MAX_PAIRS:
        return (
            f"{n_states:,} states and {n_sets:,} sets of senders; the limits for exact work are "
            f"{MAX_SUBSETS} sets, and {MAX_PAIRS:,} for the product"
        )
    return None


def _set_sizes(layout: FleetLayout) -> range:
    return range(min(layout.channels, layout.sensors.size) + 1)


class Subsets:
    """The sets of senders, from the empty one up. The joint states run like the observations.

    Attributes:
        sizes: Each sensor's number of states.
        size: The number of joint states.
        members: By set and sensor, whether it is in.
        picks: By set and channel, the action that has just those send.
    """

    def __init__(self, fleet: FleetLayout) -> None:
        reason = why_too_large(fleet)
        if reason:
            raise ValueError(f"the fleet has {reason}. {AT_ANY_SIZE}")
        self.fleet = fleet
        self.sizes = tuple(fleet.kinds[kind].size for kind in fleet.sensors)
        self.size = math.prod(self.sizes)

        n_sensors = fleet.sensors.size
        sets: list[tuple[int, ...]] = []
        for count in _set_sizes(fleet):
            sets += itertools.combinations(range(n_sensors), count)
        self.members = np.zeros((len(sets), n_sensors), np.bool_)
        self.picks = np.zeros((len(sets), fleet.channels), np.int64)
        for number, senders in enumerate(sets):
            for channel, sensor in enumerate(senders):
                self.members[number, sensor] = True
                self.picks[number, channel] = sensor + 1

        self._first_cells = fleet.first_cells[fleet.sensors]
        self._bits = 2 ** np.arange(n_sensors)
        bitsets = self.members @ self._bits
        self._by_bitset = bitsets.argsort()
        self._sorted_bitsets = bitsets[self._by_bitset]

    def numbers(self, sent: Bools) -> Ints:
        """The number of each set that is given by its members."""
        ranks = self._sorted_bitsets.searchsorted(sent @ self._bits)
        return np.asarray(self._by_bitset[ranks])

    def granted(self, picks: Ints, cells: Ints) -> Ints:
        """The set that sends after each row of picks, with the sensors in those cells."""
        is_picked = np.zeros((len(picks), 1 + len(self.sizes)), np.bool_)
        np.put_along_axis(is_picked, picks, True, axis=1)
        return self.numbers(is_picked[:, 1:] & self.fleet.allowed[cells])

    def cells(self, states: Ints) -> Ints:
        """Each sensor's cell in some joint states."""
        own_states = np.column_stack(np.unravel_index(states, self.sizes))
        return np.asarray(own_states + self._first_cells)

    def states(self, cells: Ints) -> Ints:
        """The joint state of each row of cells."""
        own_states = cells - self._first_cells
        return np.asarray(np.ravel_multi_index(tuple(own_states.T), self.sizes))

    def along(self, sensor: int, table: Array) -> Array:
        """One sensor's table, shaped to broadcast over an array of `sizes`."""
        later_axes = [1] * (len(self.sizes) - 1 - sensor)
        return table.reshape(-1, *later_axes)

    @cached_property
    def choices(self) -> Bools:
        """By set and joint state, whether all its members may send."""
        choices = np.ones((len(self.members), *self.sizes), np.bool_)
        for sensor, kind in enumerate(self.fleet.sensors):
            choices[self.members[:, sensor]] &= self.along(sensor, self.fleet.kinds[kind].allowed)
        return choices.reshape(-1, self.size)

    @cached_property
    def layout(self) -> Layout:
        """The layout of a system with no buckets that has the same observations."""
        bounds = enumerate(self.fleet.bounds.T)
        return Layout(
            fields={f"field{i}": range(low, high + 1) for i, (low, high) in bounds},
            units=(),
            applies=np.zeros((0, self.size), np.bool_),
            spends=np.zeros((0, self.size, len(self.members)), np.int64),
            possible=self.choices.T,
            age=None,
            actions=tuple(map(str, self.picks)),
        )
