"""The costs c(s, a) of an MDP, and how closely their optimum is sought."""

import numpy as np

from token_envs.arrays import Floats

# The gain bounds are to meet within this share of the gain's height above the least cost.
AIM = 1e-9
# In a model of `MANY_STATES`, the last digits cost many steps in states that are hardly visited.
LOOSE_AIM = 1e-7
MANY_STATES = 30_000


def promised(cost: float) -> float:
    """The widest gap that may lie between a cost and its lower bound."""
    return max(1e-6, 1e-9 * abs(cost))


def aim_for(states: int) -> float:
    """The aim that suits so many states."""
    return AIM if states < MANY_STATES else LOOSE_AIM


def offset_of(costs: Floats) -> float:
    """The point of the costs' range that is nearest to 0."""
    return min(max(0.0, float(costs.min())), float(costs.max()))


class Costs:
    """Costs, less an offset that would only use up digits. Gains leave that offset out too.

    Args:
        by_state_and_action: The costs of the system's states. They are the same at all levels.

    Attributes:
        table: By action and system state, with an axis of length 1 for the levels.
        offset: See `offset_of`.
        least: The least entry of `table`.
        unit: The step from that to the next, which gives the costs a scale.
    """

    def __init__(self, by_state_and_action: Floats) -> None:
        self.offset = offset_of(by_state_and_action)
        self.table = np.subtract(by_state_and_action.T, self.offset, order="C")[..., None]
        self.least = float(self.table.min())

        is_above = self.table > self.least + 1e-12 * abs(self.least)
        if is_above.any():
            self.unit = float(self.table.min(where=is_above, initial=np.inf)) - self.least
        else:
            self.unit = abs(self.least) or 1.0

    def tolerance(self, gain: float, aim: float = AIM) -> float:
        """The span at which gain bounds have met, whatever the costs' unit and offset."""
        height = max(gain - self.least, 1e-3 * self.unit)
        return min(aim * height, promised(gain + self.offset) / 4)
