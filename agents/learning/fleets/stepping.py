"""Step copies of a fleet by the sensors' bids, and see each step as the sensors do."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.compiled import kernel
from token_envs.fleets.layout import FleetLayout

from ..batching import batched, layout_of, spread_seed


class Step(NamedTuple):
    """By copy and sensor."""

    cells: Ints
    sent: Bools
    costs: Floats  # before the weights
    following: Ints
    rivals: Floats  # the bid that it had to beat
    real: Bools  # by copy: the step after a truncation only resets


class Auction:
    """The allowed sensors of highest positive bid get the channels.

    Attributes:
        cells: By copy and sensor, where it is now.
    """

    def __init__(self, env: gym.Env[Any, Any], copies: int, seed: int) -> None:
        self.layout: FleetLayout = layout_of(env)
        self.envs, self._ended = batched(env, copies), np.zeros(copies, np.bool_)
        self.cells = self.layout.cells(self.envs.reset(seed=spread_seed(seed))[0])

    def step(self, bids: Floats) -> Step:
        layout, cells, real = self.layout, self.cells, ~self._ended
        picks, rivals = _clear(bids * layout.allowed[cells], layout.channels)
        shown, _, terminated, truncated, info = self.envs.step(
            picks[:, 0] if layout.channels == 1 else picks
        )
        self.cells, self._ended = layout.cells(shown), terminated | truncated
        return Step(cells, info["sent"], info["sensor_costs"], self.cells, rivals, real)


@kernel
def _clear(bids: Floats, channels: int) -> tuple[Ints, Floats]:
    picks, rivals = np.zeros((len(bids), channels), np.int64), np.empty(bids.shape)
    padded = np.zeros(bids.shape[1] + channels + 1)  # an idle channel bids 0
    for copy, own in enumerate(bids):
        padded[: own.size] = -own
        order = np.partition(padded, channels)
        losing, winning, taken = -order[channels], -order[:channels].max(), 0
        for i, bid in enumerate(own):
            rivals[copy, i] = winning
            if bid > losing:
                picks[copy, taken], rivals[copy, i], taken = i + 1, losing, taken + 1
        for i, bid in enumerate(own):
            if taken < channels and bid == losing > 0:
                picks[copy, taken], taken = i + 1, taken + 1
    return picks, rivals
