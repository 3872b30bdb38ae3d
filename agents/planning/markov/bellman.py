"""The Bellman backup, and the bounds on the optimal gain that it proves (Odoni, 1969).

For any relative values h, let

    r(s, a) = c(s, a) + Σ P(s' | s, a) h(s') − h(s) = Q(s, a) − h(s).

Its minimum over the actions is Th − h, where T is the Bellman operator, and the optimal gain lies
between the least and the greatest entry of that. Every planner stops once these bounds meet. A
policy costs the long-run mean of its own r, so no answer rests on the accuracy of a linear solve.

Each r is known to within a slack that grows with the terms behind it. The lower bound allows for
all of it, and the planners aim that much higher. A vast cost in a state that is almost never
visited then widens the bracket only by its share of the time.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from token_envs.arrays import Actions, Bools, Floats, Ints

from .direct import LinearSolver

ROUNDING = 4 * np.finfo(float).eps
AIM = 1e-9
# Past this size, the last digits cost many steps, in states that are almost never visited.
LARGE, LARGE_AIM = 30_000, 1e-7


def promised(cost: Any) -> Any:
    """The widest gap that may lie between a cost and its lower bound."""
    return np.maximum(1e-6, 1e-9 * np.abs(cost))


def chosen(by_action: Any, policy: Actions) -> Any:
    """Each state's entry for the action that `policy` takes."""
    entries = by_action[0]
    for action in range(1, len(by_action)):
        entries = np.where(policy == action, by_action[action], entries)
    return entries


def first(fits: Bools) -> Actions:
    """In each state, the first action that fits; or else the last."""
    unfit = accumulate(~fits[:-1], np.logical_and)
    return np.asarray(sum(layer.view(np.uint8) for layer in unfit))


def last(fits: Bools) -> Actions:
    return np.uint8(len(fits) - 1) - first(fits[::-1])


class Costs:
    """Costs by action and state, less their offset, and how closely their optimum is sought."""

    def __init__(self, table: Floats) -> None:
        self.given, self.offset = table, float(np.clip(0, table.min(), table.max()))
        self.table = table - self.offset
        self.least = float(self.table.min())
        steps = self.table - self.least
        steps = steps[steps > 1e-12 * np.maximum(abs(self.table), abs(self.least))]
        self.unit = float(steps.min()) if steps.size else abs(self.least) or 1.0

    def tolerance(self, gain: Any, aim: float = AIM) -> Any:
        """A share of the gain's height above the least cost, whatever the unit and the offset."""
        scale = np.maximum(gain - self.least, 1e-3 * self.unit)
        return np.minimum(aim * scale, promised(gain + self.offset) / 4)


@dataclass(frozen=True, eq=False)
class PlanningProblem:
    algebra: LinearSolver
    costs: Costs

    @cached_property
    def masked(self) -> Ints:
        return np.flatnonzero(~self.algebra.choices)


class Backup:
    """One Bellman backup of the relative values h. Gains leave out the costs' offset.

    Attributes:
        worth: Q − h by action and state, rounded down by its slack. It is infinite where masked.
        best: Th − h by state.
        lows, highs: The gain bounds of each end component, less the slack that was aimed for.
    """

    def __init__(self, problem: PlanningProblem, values: Floats) -> None:
        algebra, costs = problem.algebra, problem.costs
        self.problem, self.values = problem, values
        self.worth, self.slack = algebra.changes(values)
        self.slack += abs(costs.table)
        self.slack *= ROUNDING
        self.worth += costs.table
        self.worth -= self.slack
        self.worth.reshape(-1)[problem.masked] = np.inf
        aimed = self.slack * -3
        aimed += self.worth
        aimed, self.best = reduce(np.minimum, aimed), reduce(np.minimum, self.worth)
        if algebra.starts.size == 1:
            self.lows, self.highs = self.best.min()[None], aimed.max()[None]
        else:
            self.lows = np.minimum.reduceat(self.best.ravel(), algebra.starts)
            self.highs = np.maximum.reduceat(aimed.ravel(), algebra.starts)
        self.aim = AIM if aimed.size < LARGE else LARGE_AIM
        self.tolerances = costs.tolerance(self.lows, self.aim)
        self.widths = (self.highs - self.lows).clip(0)

    @classmethod
    def at(cls, problem: PlanningProblem, guess: Floats | None) -> "Backup":
        values = np.zeros((2, *problem.algebra.choices.shape[1:]))
        values[0] = 0 if guess is None else guess
        return cls(problem, values)

    @property
    def width(self) -> float:
        return float(self.widths.max())

    @property
    def ceiling(self) -> float:
        """No less than the gain of `policy`, from any start."""
        return float((self.highs + self.tolerances).max() + 5 * self.slack.max())

    @property
    def margin(self) -> Any:
        """For each state, the difference below which its actions count as tied."""
        return self.by_state(self.tolerances / 4)

    @property
    def policy(self) -> Actions:
        """Ties go to the first action, so that rounding cannot make a threshold ragged."""
        return first(self.worth <= self.best + self.margin)

    def residual(self, policy: Actions) -> Floats:
        """What a correction must level out. What rounding could explain is left alone."""
        residual, slack = chosen(self.worth, policy), chosen(self.slack, policy)
        residual -= slack
        residual -= self.by_state(self.lows)
        residual *= abs(residual) > slack
        return np.asarray(residual)

    def by_state(self, by_part: Floats) -> Any:
        if by_part.size == 1:
            return by_part[0]
        sizes = np.diff(self.problem.algebra.starts, append=self.values[0].size)
        return np.repeat(by_part, sizes).reshape(self.values[0].shape)


class Step(NamedTuple):
    """A planner's latest point, the iterations since the one before, and the actions changed."""

    point: Backup
    iterations: int
    flips: int


class Start(NamedTuple):
    """A guess at the policy, and perhaps at its values."""

    policy: Actions
    values: Floats | None = None
