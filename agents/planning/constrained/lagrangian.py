"""The dual of the constrained problem.

Put a price λ ≥ 0 on each budget's excess. The dual function, the least of cost + λ · excess
over all policies, is concave and piecewise linear, and its maximum is the constrained optimum.
The excess of a policy that is best at λ is a supergradient there.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats

from ...support.limits import SolverError
from ..algebra.direct import Direct
from ..algebra.mdp import Mdp
from ..outcome import occupation
from ..plan import Plan

MAX_DOUBLINGS = 60
MAX_CHORDS = 200


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy with its exact occupation measure, cost and excess over each budget."""

    chances: Floats
    shares: Floats
    cost: float
    excess: Floats

    def priced(self, multipliers: Floats) -> float:
        return self.cost + float(multipliers @ self.excess)


class Lagrangian:
    """Solves the problem at given prices, and remembers what it has seen.

    Attributes:
        candidates: The policies met so far, starting with "never", which is always feasible.
        multipliers, plan: The best point of the dual so far. `plan.lower_bound` is its value.
    """

    def __init__(self, mdp: Mdp, planner: Callable[[Floats], Plan]) -> None:
        self.mdp, self.system, self.planner = mdp, mdp.model.system, planner
        self.candidates = [self.measure(np.zeros(mdp.shape))]
        self.multipliers = np.zeros(len(self.system.budgets))
        self.plan = Plan(np.zeros(mdp.shape), -np.inf, 0.0)
        self._by_policy = {np.zeros(mdp.shape, np.bool_).tobytes(): self.candidates[0]}
        self._by_price: dict[bytes, Candidate] = {}
        self.scale = float(np.abs(mdp.cost).max()) or 1.0
        self.best_at(self.multipliers)

    def measure(self, chances: Floats) -> Candidate:
        shares = occupation(Direct(self.mdp), chances)
        excess = np.tensordot(self.system.excess, shares, 2)
        return Candidate(chances, shares, float((shares * self.system.cost).sum()), excess)

    def bound_at(self, multipliers: Floats) -> Plan:
        """Evaluate the dual, and keep the point if it is the best so far."""
        plan = self.planner(self.system.cost + np.tensordot(multipliers, self.system.excess, 1))
        if plan.lower_bound > self.plan.lower_bound:
            self.multipliers, self.plan = multipliers, plan
        return plan

    def best_at(self, multipliers: Floats) -> Candidate:
        """A policy that is optimal at these prices. It joins the candidates."""
        price = multipliers.tobytes()
        if price not in self._by_price:
            policy = self.bound_at(multipliers).policy
            if policy.tobytes() not in self._by_policy:
                self.candidates.append(self.measure(policy.astype(np.float64)))
                self._by_policy[policy.tobytes()] = self.candidates[-1]
            self._by_price[price] = self._by_policy[policy.tobytes()]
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
            if (
                middle.priced(point)
                >= min(left.priced(point), right.priced(point)) - 1e-12 * self.scale
            ):
                return (rise * right.excess - fall * left.excess) / (rise - fall)
            left, right = (middle, right) if middle.excess @ direction > 0 else (left, middle)
        raise SolverError(f"the search of the dual did not converge in {MAX_CHORDS} steps")

    def reach(self) -> float:
        """A length L such that the dual has a maximum where the multipliers sum to at most L.

        It serves one budget or two, where the points that sum to L are a point or a segment.
        """
        length, corners = self.scale, np.eye(len(self.multipliers))
        for _ in range(MAX_DOUBLINGS):
            if self.maximise_along(length * corners[0], length * corners[-1]).max() <= 0:
                return length
            length *= 4
        raise SolverError(f"the budgets are still overspent at multipliers of {length:.3g}")
