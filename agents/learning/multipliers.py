"""Keep budgets that no bucket enforces, by learning a Lagrange multiplier for each.

The learner minimises  cost + Σ λ × (spent − allowed),  and each λ follows dual ascent: it rises
while its budget is overspent and falls while it is not, so the spending averages out at the budget.

No single deterministic policy need meet a budget. The policy to keep is therefore the one that acts
as the learner lately did: in each state, the frequencies of its recent actions.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Env, Floats, Ints

RECENCY = 4  # in the frequencies, batch t counts as t to this power
SCALE_MEMORY = 200  # batches, in the running scale of each budget
EXCESS_MEMORY = 20  # batches, in its recent excess
MAX_LOGARITHM = 30.0  # in case no policy can meet its budget


class KnownBudgets(NamedTuple):
    """What a learner is told of the budgets that it must keep."""

    rates: Floats
    applies: Bools  # by budget and observation

    @classmethod
    def of(cls, env: Env) -> "KnownBudgets | None":
        """The budgets of `env`, or None if buckets enforce them."""
        model = getattr(env.unwrapped, "model", None)
        if model is None or not model.constrained:
            return None
        return cls(model.system.rates, model.system.applies[:, model._examples])

    def allowances(self, states: Ints) -> Floats:
        """For each of some observations' indices, what each budget allows there."""
        return np.asarray(self.applies.T[states] * self.rates)


class Multipliers:
    """Dual ascent on log(1 + λ / unit), which makes it the same in any unit of cost or spend.

    Args:
        shape: The numbers of states and of actions.
        n_budgets: The number of multipliers.
        step_size: How far a logarithm moves in one batch that overspends by about its budget.
        damping: The weight of the recent excess itself in that logarithm. It steadies a learner
            that is slow to follow the multipliers (Stooke, Achiam and Abbeel, 2020).

    Attributes:
        values: The current λ of each budget.
    """

    def __init__(
        self, shape: tuple[int, int], n_budgets: int, step_size: float, damping: float = 0
    ) -> None:
        self.values = np.zeros(n_budgets)
        self._step_size = step_size
        self._damping = damping
        self._logarithms = np.zeros(n_budgets)
        self._recent_excess = np.zeros(n_budgets)

        self._batches = 0
        self._cost_mean = 0.0
        self._cost_variance = 0.0
        self._usual_spend = np.zeros(n_budgets)
        self._largest_spend = np.zeros(n_budgets)

        self._action_weights = np.zeros(shape)

    def update(
        self, states: Ints, actions: Ints, costs: Floats, spent: Floats, allowed: Floats
    ) -> None:
        """Learn from one step of each copy. `spent` and `allowed` are by copy and budget."""
        if not states.size:
            return
        self._batches += 1
        np.add.at(self._action_weights, (states, actions), float(self._batches) ** RECENCY)
        self._update_scales(costs, spent, allowed)

        excess = (spent - allowed).mean(axis=0) / self._usual_spend.clip(1e-300)
        self._logarithms = (self._logarithms + self._step_size * excess).clip(0, MAX_LOGARITHM)
        self._recent_excess += (excess - self._recent_excess) / EXCESS_MEMORY
        damped = self._logarithms + self._damping * self._recent_excess
        self.values = self._unit() * np.expm1(damped).clip(0)

    def action_frequencies(self, latest: Floats, allowed: Bools) -> Floats:
        """The learner's recent behaviour, as probabilities by state and action.

        Each state gets one more visit, shared between the `latest` probabilities and all allowed
        actions. The policy then cannot be trapped in a state that the learner has hardly seen.
        """
        uniform = allowed / allowed.sum(axis=1, keepdims=True)
        newest_weight = float(max(self._batches, 1)) ** RECENCY
        weights = self._action_weights[: len(latest)] + newest_weight * (latest + uniform) / 2
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def _update_scales(self, costs: Floats, spent: Floats, allowed: Floats) -> None:
        self._cost_mean += (costs.mean() - self._cost_mean) / self._batches
        squared_error = ((costs - self._cost_mean) ** 2).mean()
        self._cost_variance += (squared_error - self._cost_variance) / self._batches

        mean_spend = (abs(spent) + abs(allowed)).mean(axis=0) / 2
        self._usual_spend += (mean_spend - self._usual_spend) / min(self._batches, SCALE_MEMORY)
        largest = np.maximum(abs(spent), abs(allowed)).max(axis=0)
        self._largest_spend = np.maximum(self._largest_spend, largest)

    def _unit(self) -> Floats:
        """The multiplier at which the largest spend costs one standard deviation of the cost."""
        cost_deviation = np.sqrt(self._cost_variance) or 1.0
        return np.asarray(cost_deviation / np.where(self._largest_spend, self._largest_spend, 1))
