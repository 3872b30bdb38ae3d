"""The dual of the constrained problem.

Put a price λ ≥ 0 on each budget's excess. The dual function, the least of cost + λ · excess
over all policies, is concave and piecewise linear, and its maximum is the constrained optimum.
The excess of a policy that is best at λ is a supergradient there.
"""

from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Actions, Floats
from token_envs.model import Model

from ..markov.bellman import Costs, Start, last
from ..markov.direct import DirectSolver
from ..markov.mdp import Mdp
from ..markov.plan import Plan, below
from ..methods.search import planner_for, search
from ..monitor import SolveMonitor
from ..outcome import long_run, occupation
from ..solution import as_policy

MAX_CHORDS = 200


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy with its exact occupation measure, cost and excess over each budget.

    Here and in the whole search, costs leave out the offset of `Lagrangian.costs`.
    """

    chances: Floats
    shares: Floats
    cost: float
    excess: Floats

    def priced(self, multipliers: Floats) -> float:
        return self.cost + float(multipliers @ self.excess)


class Lagrangian:
    """Solves the problem at given prices, and remembers what it has seen.

    Attributes:
        candidates: The policies met so far, starting with "never".
        multipliers, plan: The best point of the dual so far. `plan.lower_bound` is its value.
    """

    def __init__(
        self,
        model: Model,
        method: str = "auto",
        limit: int | None = None,
        monitor: SolveMonitor | None = None,
    ) -> None:
        self.mdp, self.system, self.monitor = Mdp(model), model.system, monitor
        self.costs, self.excess = Costs(model.system.cost), model.system.excess
        self._algebra = DirectSolver(self.mdp.matrix, self.mdp.choices)
        self._planner, self._limit = planner_for(method), limit
        self._start, never = Start(last(self.mdp.choices)), np.zeros(self.mdp.shape, np.uint8)
        self.candidates = list[Candidate]()
        self._by_policy, self._by_price = dict[bytes, Candidate](), dict[bytes, Candidate]()
        self.adopt(never)
        self.multipliers = np.zeros(len(self.system.budgets))
        self.plan = Plan(never, np.zeros(0), np.zeros(0), -np.inf, 0.0)
        self.best_at(self.multipliers)

    @property
    def lower_bound(self) -> float:
        """With the offset."""
        return below(self.plan.lower_bound + self.costs.offset)

    def measure(self, chances: Floats) -> Candidate:
        shares = occupation(long_run(self.mdp, chances), chances)
        excess, cost = (
            np.tensordot(self.excess, shares, 2),
            float((shares * self.costs.table).sum()),
        )
        excess[abs(excess) < 1e-13 * np.tensordot(abs(self.excess), shares, 2)] = 0
        if self.monitor and (excess <= 0).all():
            self.monitor.offer(
                -np.inf, cost + self.costs.offset, lambda: as_policy(self.mdp, chances)
            )
        return Candidate(chances, shares, cost, excess)

    def adopt(self, policy: Actions) -> Candidate:
        """Add a policy to the candidates, unless it is there."""
        if (key := policy.tobytes()) not in self._by_policy:
            self._by_policy[key] = self.measure(self.mdp.chances(policy))
            self.candidates.append(self._by_policy[key])
        return self._by_policy[key]

    def plan_for(self, cost: Floats) -> Plan:
        return search(
            self.mdp, self._algebra, cost, self._start, planner=self._planner, limit=self._limit
        )

    def bound_at(self, multipliers: Floats) -> Plan:
        """Evaluate the dual, and keep the point if it is the best so far."""
        plan = self.plan_for(self.costs.table + np.tensordot(multipliers, self.excess, 1))
        if plan.lower_bound > self.plan.lower_bound:
            self.multipliers, self.plan, self._start = multipliers, plan, Start(plan.policy)
            if self.monitor:
                self.monitor.offer(self.lower_bound)
        return plan

    def best_at(self, multipliers: Floats) -> Candidate:
        """A policy that is optimal at these prices. It joins the candidates."""
        price = multipliers.tobytes()
        if price not in self._by_price:
            self._by_price[price] = self.adopt(self.bound_at(multipliers).policy)
        return self._by_price[price]

    def maximise_along(self, start: Floats, end: Floats) -> Floats:
        """Maximise the dual on a segment. Return a supergradient that proves the maximum.

        Each policy gives a line above the dual. The next point tried is where the lines of the
        two sides cross, so the search ends on the kink itself. There, the two sides' excesses
        are combined so that their parts along the segment cancel.
        """
        direction = end - start
        left, right = self.best_at(start), self.best_at(end)
        for _ in range(MAX_CHORDS):
            rise, fall = float(left.excess @ direction), float(right.excess @ direction)
            if rise <= 0 or fall >= 0:
                return left.excess if rise <= 0 else right.excess
            crossing = (right.priced(start) - left.priced(start)) / (rise - fall)
            point = start + np.clip(crossing, 0, 1) * direction
            middle = self.best_at(point)
            rounding = 1e-13 * (abs(middle.cost) + point @ abs(middle.excess))
            if middle.priced(point) >= min(left.priced(point), right.priced(point)) - rounding:
                break
            left, right = (middle, right) if middle.excess @ direction > 0 else (left, middle)
        return (rise * right.excess - fall * left.excess) / (rise - fall)

    def reach(self) -> float:
        """A length L such that the dual has a maximum where the multipliers sum to at most L.

        It serves one budget or two, where the points that sum to L are a point or a segment.
        """
        corners, free = np.eye(len(self.multipliers)), self.best_at(0 * self.multipliers)
        length = max(free.cost - self.costs.least, self.costs.unit)
        for _ in range(MAX_CHORDS):
            if self.maximise_along(length * corners[0], length * corners[-1]).max() <= 0:
                break
            length *= 4
        return length
