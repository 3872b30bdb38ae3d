"""The dual of the constrained problem (Delfani and Pappas, equations 14 to 18).

Put a multiplier λ ≥ 0 on each budget's excess. That leaves an ordinary MDP, whose optimum is

    d(λ) = min over π of  cost(π) + λ · excess(π).

The dual function d is concave and piecewise linear, and its maximum is the constrained optimum. The
excess of a policy that is best at λ is a supergradient there. Here, and in the whole search, costs
leave out the offset of `Lagrangian.costs`.
"""

import math
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Actions, Floats

from ..chains.averages import occupancy_measure
from ..dispatcher import solvers
from ..markov.bellman import Costs
from ..markov.certificate import Guess, Plan, rounded_down
from ..markov.long_run import StoppingCriterion
from ..markov.mdp import Mdp
from ..methods.progress import Progress, SolveMonitor
from ..methods.textbook import Planner
from ..optimum.solution import as_policy

ROUNDING = 1e-13
OCCUPANCY_ACCURACY = 1e-11


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy with its exact occupancy measure, its cost, and its excess over each budget."""

    probabilities: Floats
    occupancy: Floats
    cost: float
    excess: Floats

    def lagrangian(self, multipliers: Floats) -> float:
        """cost + λ · excess: a plane that lies on or above the dual function."""
        return self.cost + float(multipliers @ self.excess)


class Lagrangian:
    """Solves the MDP at given multipliers, and remembers what it has seen.

    Args:
        limit: On the iterations of each inner problem.
        resumes_values: Whether the planner starts from the last values, as RVIA does, and not only
            from the last policy.

    Attributes:
        candidates: The policies met so far.
        best_multipliers, best_plan: The highest point of the dual so far.
        best_bound: Its value, which no feasible policy can beat.
    """

    def __init__(
        self,
        mdp: Mdp,
        planner: Planner,
        limit: int | None = None,
        monitor: SolveMonitor | None = None,
        *,
        resumes_values: bool = False,
    ) -> None:
        self.mdp = mdp
        self.system = mdp.model.system
        self.costs = Costs(self.system.cost)
        self.cost_table = self.system.cost - self.costs.offset
        self.excess = self.system.excess
        self.n_budgets = len(self.excess)

        self.candidates: list[Candidate] = []
        self.best_multipliers = np.zeros(self.n_budgets)
        self.best_plan: Plan | None = None
        self.best_bound = -math.inf

        self._planner = planner
        self._limit = limit
        self._monitor = monitor
        self._resumes_values = resumes_values
        self._guess: Guess | None = None
        self._by_policy: dict[bytes, Candidate] = {}
        self._by_multipliers: dict[bytes, Candidate] = {}

    @property
    def lower_bound(self) -> float:
        """`best_bound` with the costs' offset."""
        return rounded_down(self.best_bound + self.costs.offset)

    def best_at(self, multipliers: Floats) -> Candidate:
        """A policy that is optimal at these multipliers. It joins the candidates."""
        key = multipliers.tobytes()
        if key not in self._by_multipliers:
            self._by_multipliers[key] = self.adopt(self.bound_at(multipliers).policy)
        return self._by_multipliers[key]

    def bound_at(self, multipliers: Floats) -> Plan:
        """Evaluate the dual function. That can raise the bound, but adds no candidate."""
        plan = self.plan_for(self.cost_at(multipliers))
        self.offer_bound(multipliers, plan)
        if self._resumes_values:
            self._guess = Guess(plan.policy, plan.values)
        elif plan is self.best_plan:
            self._guess = Guess(plan.policy)
        return plan

    def cost_at(self, multipliers: Floats) -> Floats:
        """c + λ · excess, by state and action."""
        return np.asarray(self.cost_table + np.tensordot(multipliers, self.excess, 1))

    def plan_for(self, cost: Floats) -> Plan:
        """The optimal plan for any cost by state and action."""
        return self._planner.plan(cost, self._guess, Progress(self._limit))

    def offer_bound(self, multipliers: Floats, plan: Plan) -> None:
        """Keep a point of the dual function if it is the highest so far."""
        if plan.lower_bound > self.best_bound:
            self.best_multipliers = multipliers
            self.best_plan = plan
            self.best_bound = plan.lower_bound
            if self._monitor:
                self._monitor.offer(self.lower_bound)

    def adopt(self, policy: Actions) -> Candidate:
        """Add a policy to the candidates, unless it is there."""
        key = policy.tobytes()
        if key not in self._by_policy:
            self._by_policy[key] = self.measure(self.mdp.probabilities(policy))
            self.candidates.append(self._by_policy[key])
        return self._by_policy[key]

    def measure(self, probabilities: Floats) -> Candidate:
        """Evaluate a policy."""
        weights = self.cost_table.max(axis=1, keepdims=True) - self.costs.least
        state_occupancy = solvers.long_run(
            self.mdp, probabilities, StoppingCriterion(OCCUPANCY_ACCURACY, weights)
        )
        occupancy = occupancy_measure(state_occupancy, probabilities)
        cost = float((occupancy * self.cost_table).sum())
        excess = np.tensordot(self.excess, occupancy, 2)
        excess[abs(excess) < ROUNDING * np.tensordot(abs(self.excess), occupancy, 2)] = 0

        if self._monitor and (excess <= 0).all():
            upper_bound = cost + self.costs.offset
            self._monitor.offer(-math.inf, upper_bound, lambda: as_policy(self.mdp, probabilities))
        return Candidate(probabilities, occupancy, cost, excess)

    def first_multiplier(self) -> float:
        """A multiplier of the costs' own scale, from which to search upwards."""
        unconstrained = self.best_at(np.zeros(self.n_budgets))
        return max(unconstrained.cost - self.costs.least, self.costs.unit)


def is_on_plane(multipliers: Floats, best: Candidate, others: tuple[Candidate, ...]) -> bool:
    """Whether the `best` policy at these multipliers only ties with one of the `others`."""
    rounding = ROUNDING * (abs(best.cost) + multipliers @ abs(best.excess))
    lowest_plane = min(other.lagrangian(multipliers) for other in others)
    return bool(best.lagrangian(multipliers) >= lowest_plane - rounding)
