"""A small fleet seen as one system, whose actions are the sets of sensors that may send."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from token_envs.arrays import Bools, Ints
from token_envs.fleets.layout import FleetLayout
from token_envs.layout import Layout

from ..support.limits import MAX_STATES

MAX_SUBSETS, MAX_PAIRS, MAX_FIELDS = 255, 50_000_000, 30
ADVICE = "solve_relaxed gives a bound and a policy at any size, and simulate scores any policy"


def too_large(layout: FleetLayout) -> str | None:
    """Why exact work on a fleet is refused, if it is."""
    count, power = layout.sensors.size, layout.log_size
    if power > 15:
        return f"about 1e{power:.0f} states; the limit for exact work is {MAX_STATES:,}"
    if (size := math.prod(layout.kinds[kind].size for kind in layout.sensors)) > MAX_STATES:
        return f"{size:,} states; the limit for exact work is {MAX_STATES:,}"
    if layout.lows.size > MAX_FIELDS:
        return f"{layout.lows.size:,} fields; the limit for exact work is {MAX_FIELDS}"
    subsets = sum(math.comb(count, k) for k in range(min(layout.channels, count) + 1))
    if subsets > MAX_SUBSETS or size * subsets > MAX_PAIRS:
        return (
            f"{size:,} states and {subsets:,} sets of senders; the limits for exact work are "
            f"{MAX_SUBSETS} sets, and {MAX_PAIRS:,} for the product"
        )
    return None


class Subsets:
    """The sets of senders, from the empty one up. The joint states run like the observations.

    Attributes:
        members: By set and sensor, whether it is in.
        picks: By set and channel, the action that has just those send.
        sizes: Each sensor's number of states.
    """

    def __init__(self, fleet: FleetLayout) -> None:
        if reason := too_large(fleet):
            raise ValueError(f"the fleet has {reason}. {ADVICE}")
        self.fleet, count = fleet, fleet.sensors.size
        self.sizes = tuple(fleet.kinds[kind].size for kind in fleet.sensors)
        self.size = math.prod(self.sizes)
        most = min(fleet.channels, count)
        sets = [s for k in range(most + 1) for s in itertools.combinations(range(1, count + 1), k)]
        self.picks = np.array(
            [np.pad(np.array(s, np.int64), (0, fleet.channels - len(s))) for s in sets]
        )
        self.members = np.array([[i in s for i in range(1, count + 1)] for s in sets])
        self._codes = self.members @ 2 ** np.arange(count)

    def numbers(self, sent: Bools) -> Ints:
        """The number of each set that is given by its members."""
        order = self._codes.argsort()
        return np.asarray(
            order[self._codes[order].searchsorted(sent @ 2 ** np.arange(len(self.sizes)))]
        )

    def granted(self, picks: Ints, cells: Ints) -> Ints:
        """The set that sends after each row of picks, with the sensors in those cells."""
        wanted = np.zeros((len(picks), len(self.sizes) + 1), np.bool_)
        np.put_along_axis(wanted, picks, True, axis=1)
        return self.numbers(wanted[:, 1:] & self.fleet.allowed[cells])

    def cells(self, states: Ints) -> Ints:
        """Each sensor's cell in some joint states."""
        return np.column_stack(np.unravel_index(states, self.sizes)) + self._first_cells

    def states(self, cells: Ints) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple((cells - self._first_cells).T), self.sizes))

    def along(self, sensor: int, table: Any) -> Any:
        """One sensor's table, shaped to broadcast over an array of `sizes`."""
        return table.reshape(-1, *[1] * (len(self.sizes) - 1 - sensor))

    @cached_property
    def choices(self) -> Bools:
        """By set and joint state, whether all its members may send."""
        choices = np.ones((len(self.members), *self.sizes), np.bool_)
        for i, kind in enumerate(self.fleet.sensors):
            choices[self.members[:, i]] &= self.along(i, self.fleet.kinds[kind].allowed)
        return choices.reshape(-1, self.size)

    @cached_property
    def layout(self) -> Layout:
        """The layout of a system with no buckets that has the same observations."""
        fields = {
            f"field{i}": range(low, high + 1) for i, (low, high) in enumerate(self.fleet.bounds.T)
        }
        spends, names = np.zeros((0, *self.choices.T.shape), np.int64), map(str, self.picks)
        return Layout(fields, (), spends[..., 0] > 0, spends, self.choices.T, None, tuple(names))

    @cached_property
    def _first_cells(self) -> Ints:
        return np.asarray(self.fleet.first_cells[self.fleet.sensors])
