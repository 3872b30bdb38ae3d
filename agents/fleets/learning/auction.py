"""Step copies of a fleet by an auction of the channels, and see each step as the sensors do."""

from typing import NamedTuple, cast

import numpy as np

from token_envs.arrays import Bools, Env, Floats, Ints
from token_envs.compiled import kernel
from token_envs.fleets.layout import FleetLayout
from token_envs.fleets.vector import FleetVectorEnv

from ...learning.environments import batched, layout_of, spread_seed


class Transitions(NamedTuple):
    """One step, by copy and sensor. A rollout has a first axis for its steps."""

    cells: Ints
    sent: Bools
    costs: Floats  # before the weights
    next_cells: Ints
    bids_to_beat: Floats
    is_real: Bools  # by copy: the step after a truncation only resets


def fleet_layout_of(env: Env) -> FleetLayout:
    """The layout of a fleet's environment, if a learner can use it."""
    return cast(FleetLayout, layout_of(env))


class Auction:
    """The allowed sensors with the highest positive bids get the channels.

    Attributes:
        cells: By copy and sensor, where it is now.
    """

    def __init__(self, env: Env, copies: int, seed: int) -> None:
        self.layout = fleet_layout_of(env)
        self.envs = batched(env, copies, FleetVectorEnv)
        observations, _ = self.envs.reset(seed=spread_seed(seed))
        self.cells = self.layout.cells(observations)
        self._has_ended = np.zeros(copies, np.bool_)

    def step(self, bids: Floats) -> Transitions:
        """Take one step of every copy, given a bid by copy and sensor."""
        layout = self.layout
        cells = self.cells
        picks, bids_to_beat = _clear_auction(bids * layout.allowed[cells], layout.channels)
        actions = picks[:, 0] if layout.channels == 1 else picks
        observations, _, terminated, truncated, info = self.envs.step(actions)

        is_real = ~self._has_ended
        self._has_ended = terminated | truncated
        self.cells = layout.cells(observations)
        costs = info["sensor_costs"]
        return Transitions(cells, info["sent"], costs, self.cells, bids_to_beat, is_real)


@kernel
def _clear_auction(bids: Floats, channels: int) -> tuple[Ints, Floats]:
    """Each copy's picks, and the bid that each sensor had to beat, given the others' bids."""
    n_copies, n_sensors = bids.shape
    picks = np.zeros((n_copies, channels), np.int64)
    bids_to_beat = np.empty(bids.shape)
    negated = np.zeros(n_sensors + channels + 1)  # the rest are idle channels, which bid 0
    for copy in range(n_copies):
        negated[:n_sensors] = -bids[copy]
        ordered = np.partition(negated, channels)
        highest_losing = -ordered[channels]
        lowest_winning = -ordered[:channels].max()

        taken = 0
        for i in range(n_sensors):
            if bids[copy, i] > highest_losing:
                bids_to_beat[copy, i] = highest_losing
                picks[copy, taken] = i + 1
                taken += 1
            else:
                bids_to_beat[copy, i] = lowest_winning
        for i in range(n_sensors):  # the channels left by a tie go to the first of the tied
            if taken < channels and highest_losing > 0 and bids[copy, i] == highest_losing:
                picks[copy, taken] = i + 1
                taken += 1
    return picks, bids_to_beat
