"""An arm's subproblem in Whittle's relaxation: one sensor alone, which pays for each update.

Its optimal weighted cost g(price) is concave and piecewise linear in the price. A fixed policy
costs  cost + price × rate,  so each policy gives a cutting plane that lies on or above g.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions, Floats
from token_envs.model import Model

from ...planning.fast.selection import algebra_for, warm_start
from ...planning.fast.sweeps import Need
from ...planning.markov.bellman import Costs, Start
from ...planning.markov.mdp import Mdp
from ...planning.methods.search import search
from ...planning.outcome import long_run, occupation


class Cut(NamedTuple):
    """The cutting plane of a policy that is optimal at `price`.

    Attributes:
        cost: The policy's weighted cost, before it pays.
        rate: Its updates per slot.
        lower_bound: On g(price).
        policy: Its actions, in the planner's form.
        shaped_costs: c + Ph − h by cell and action, in the sensor's own units and before paying.
            None if the subproblem was not solved at this very price.
    """

    price: float
    cost: float
    rate: float
    lower_bound: float
    policy: Actions | None = None
    shaped_costs: Floats | None = None

    def at(self, price: float) -> float:
        """What the policy costs at any price."""
        return self.cost + price * self.rate


class ArmSubproblem:
    """One kind of sensor, to be solved at many prices."""

    def __init__(self, model: Model, weight: float) -> None:
        self.mdp = Mdp(model)
        self.weight = weight
        self.solver = algebra_for(self.mdp)

    def never_sending(self) -> Cut:
        """The cut of the policy that is best at an infinite price."""
        cost, rate = self._cost_and_rate(np.zeros(self.mdp.shape, np.uint8))
        return Cut(np.inf, cost, rate, lower_bound=-np.inf)

    def solve(self, price: float, near: Cut | None) -> Cut:
        """Solve at `price`, starting from the policy of a cut that is `near`."""
        mdp = self.mdp
        guess = None if near is None else near.policy
        start = warm_start(mdp) if guess is None else Start(guess)
        # In the sensor's own units, so that a small weight does not loosen the tolerance.
        payments = np.array([0, price / self.weight])
        priced_cost = mdp.cost + payments
        plan = search(mdp, self.solver, priced_cost, start)

        if near is not None and guess is not None and np.array_equal(plan.policy, guess):
            cost = near.cost
            rate = near.rate
        else:
            cost, rate = self._cost_and_rate(plan.policy)

        by_action = np.where(mdp.choices, plan.worth, 0)
        shaped_costs = np.column_stack([mdp.to_table(table).ravel() for table in by_action])
        shaped_costs += Costs(priced_cost).offset - payments
        return Cut(price, cost, rate, self.weight * plan.lower_bound, plan.policy, shaped_costs)

    def solve_between(self, price: float, low: Cut, high: Cut, tolerance: float) -> Cut:
        """Solve at a price between those of two cuts.

        By concavity the chord between their bounds is a bound too. If one of the two policies comes
        within `tolerance` of it, that saves a solve.
        """
        if high.price < np.inf:
            chord = np.interp(price, (low.price, high.price), (low.lower_bound, high.lower_bound))
            better = min(low, high, key=lambda cut: cut.at(price))
            if better.at(price) - chord <= tolerance:
                return better._replace(price=price, lower_bound=float(chord), shaped_costs=None)
        nearer = low if price - low.price < high.price - price else high
        return self.solve(price, nearer)

    def shaped_costs(self, cut: Cut) -> Floats:
        """The shaped costs at a cut's price. It solves there if that has not been done."""
        if cut.shaped_costs is None:
            return self.shaped_costs(self.solve(cut.price, near=cut))
        return cut.shaped_costs

    def _cost_and_rate(self, policy: Actions) -> tuple[float, float]:
        probabilities = self.mdp.chances(policy)
        distribution = long_run(self.mdp, probabilities, need=Need(1e-11, np.ones(1)))
        occupancy = occupation(distribution, probabilities)
        cost = self.weight * float((occupancy * self.mdp.cost).sum())
        return cost, float(occupancy[:, 1].sum())
