"""An arm's subproblem in Whittle's relaxation: one sensor alone, which pays for each update.

Its optimal weighted cost g(price) is concave and piecewise linear in the price. A fixed policy
costs  cost + price × rate,  so each policy gives a cutting plane that lies on or above g.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions, Floats
from token_envs.model import Model

from ...planning.chains.averages import occupancy_measure
from ...planning.dispatcher import solvers
from ...planning.markov.bellman import offset_of
from ...planning.markov.certificate import Guess
from ...planning.markov.long_run import PRECISE
from ...planning.markov.matrices import is_large
from ...planning.markov.mdp import Mdp
from ...planning.methods.solvers import Orderings
from ..caps import cap_flags


class Cut(NamedTuple):
    """The cutting plane of a policy that is optimal at `price`.

    Attributes:
        cost: The policy's weighted cost, before it pays.
        rate: Its updates per slot.
        at_caps: Its share of time under each of the `cap_flags`.
        lower_bound: On g(price).
        policy: Its actions, in the planner's form.
        shaped_costs: c + Ph − h by cell and action, in the sensor's own units and before paying.
            None if the subproblem was not solved at this very price.
    """

    price: float
    cost: float
    rate: float
    at_caps: Floats
    lower_bound: float
    policy: Actions | None = None
    shaped_costs: Floats | None = None

    def at(self, price: float) -> float:
        """What the policy costs at any price."""
        return self.cost + price * self.rate

    def has_policy(self, policy: Actions | None) -> bool:
        """Whether this is the cut of that very policy."""
        return (
            self.policy is not None and policy is not None and np.array_equal(self.policy, policy)
        )


class ArmSubproblem:
    """One kind of sensor, to be solved at many prices.

    Args:
        capped: The fleet's capped fields.
        orderings: Given if the fleet has enough kinds to repay compiled kernels. Small sensors with
            one pattern of transitions then share an order of elimination, which is kept here.
    """

    def __init__(
        self,
        model: Model,
        weight: float,
        capped: tuple[str, ...],
        orderings: Orderings | None = None,
    ) -> None:
        self.mdp = mdp = Mdp(model)
        self.weight = weight
        self._cap_flags = cap_flags(model.system, capped)
        self._shared = None
        if orderings is not None and not is_large(mdp.size):
            self._shared = solvers.shared_solver(mdp.explicit, orderings)
        if self._shared is None:
            self._planner = solvers.planner(mdp)
        else:
            self._planner = solvers.planner_on(lambda: mdp.explicit, self._shared)

    def never_sending(self) -> Cut:
        """The cut of the policy that is best at an infinite price."""
        averages = self._averages(np.zeros(self.mdp.shape, np.uint8))
        return Cut(np.inf, *averages, lower_bound=-np.inf)

    def solve(self, price: float, near: Cut | None, hint: Actions | None = None) -> Cut:
        """Solve at `price`, starting from the policy of a `hint` or of a cut that is `near`."""
        mdp = self.mdp
        if hint is None and near is not None:
            hint = near.policy
        if hint is not None and hint.shape == mdp.shape:
            guess: Guess | None = Guess(hint, is_near=self._shared is not None)
        else:
            guess = solvers.warm_start(mdp)
        # In the sensor's own units, so that a small weight does not loosen the tolerance.
        payments = np.array([0, price / self.weight])
        priced_cost = mdp.cost + payments
        plan = self._planner.plan(priced_cost, guess)

        if near is not None and near.has_policy(plan.policy):
            averages = near.cost, near.rate, near.at_caps
        else:
            averages = self._averages(plan.policy)

        shaped_costs = np.where(mdp.choices, plan.shaped_costs, 0).T.reshape(-1, mdp.n_actions)
        shaped_costs += offset_of(priced_cost) - payments
        return Cut(price, *averages, self.weight * plan.lower_bound, plan.policy, shaped_costs)

    def solve_between(self, price: float, low: Cut, high: Cut, tolerance: float) -> Cut:
        """Solve at a price between those of two cuts.

        By concavity the chord between their bounds is a bound too. If one of the two policies comes
        within `tolerance` of it, that saves a solve.
        """
        nearer = low if price - low.price < high.price - price else high
        if high.price == np.inf:
            return self.solve(price, nearer)

        along = (price - low.price) / (high.price - low.price)
        chord = (1 - along) * low.lower_bound + along * high.lower_bound
        blend = None
        if low.shaped_costs is not None and high.shaped_costs is not None:
            blend = (1 - along) * low.shaped_costs + along * high.shaped_costs

        better = min(low, high, key=lambda cut: cut.at(price))
        if better.at(price) - chord <= tolerance:
            # While one policy stays optimal, its values are linear in the price.
            shaped_costs = blend if low.has_policy(high.policy) else None
            return better._replace(price=price, lower_bound=chord, shaped_costs=shaped_costs)
        return self.solve(price, nearer, self._hint(price, blend))

    def _hint(self, price: float, shaped_costs: Floats | None) -> Actions | None:
        """Update wherever some roughly right values make that worth the price."""
        if shaped_costs is None or self._shared is None:
            return None
        idling, updating = shaped_costs.T
        is_worth_it = (idling - updating > price / self.weight).reshape(self.mdp.shape[::-1]).T
        updates: Actions = (is_worth_it & self.mdp.choices[1]).astype(np.uint8)
        return updates

    def shaped_costs(self, cut: Cut) -> Floats:
        """The shaped costs at a cut's price. It solves there if that has not been done."""
        if cut.shaped_costs is None:
            return self.shaped_costs(self.solve(cut.price, near=cut))
        return cut.shaped_costs

    def _averages(self, policy: Actions) -> tuple[float, float, Floats]:
        """The `cost`, `rate` and `at_caps` of its cut."""
        probabilities = self.mdp.probabilities(policy)
        state_occupancy = None if self._shared is None else self._shared.long_run(policy)
        if state_occupancy is None:
            state_occupancy = solvers.long_run(
                self.mdp, probabilities, PRECISE, self._planner.structured
            )
        occupancy = occupancy_measure(state_occupancy, probabilities)
        cost = self.weight * float((occupancy * self.mdp.cost).sum())
        return cost, float(occupancy[:, 1].sum()), occupancy.sum(axis=1) @ self._cap_flags
