"""What a planner returns, and when it may stop.

For any values h, the least and the greatest entry of Th − h bracket the optimal cost, where T
is the Bellman operator, and a policy greedy for h costs no more than the greatest. Every
planner stops on that bracket, so no answer rests on the accuracy of a linear solve.
"""

from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Bools, Floats

from ..support.limits import SolverError

TOLERANCE = 1e-9
# Past this size, the last digits cost many steps, in states that are almost never visited.
LARGE, LARGE_TOLERANCE = 100_000, 1e-7


@dataclass(frozen=True)
class Plan:
    """`advantages` is what an update saves in each state; it is −inf where masked."""

    advantages: Floats
    lower_bound: float
    margin: float

    @property
    def policy(self) -> Bools:
        """Ties go to idling, so that rounding cannot make a threshold ragged."""
        return self.advantages > self.margin


def tolerance_for(cost: Floats, values: Floats) -> float:
    """The bracket to aim for: narrower for tiny costs, wider where rounding forbids it."""
    scale = float(np.abs(cost).max()) or 1.0
    rounding = 32 * np.finfo(float).eps * (max(values.max(), -values.min()) + scale)
    aim = TOLERANCE if values.size < LARGE else LARGE_TOLERANCE
    return float(np.clip(rounding, aim * min(scale, 1), 1e-8 * max(scale, 10)))


def not_converged(method: str, steps: int, low: float, high: float) -> SolverError:
    return SolverError(
        f"{method} did not converge in {steps:,} iterations: the optimal cost lies between "
        f"{low:.9g} and {high:.9g}. If more iterations do not help, the cost depends on the start "
        "state, as it does when the system has parts that cannot reach one another"
    )
