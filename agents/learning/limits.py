"""Keep budgets that no bucket enforces, by learning a price for each.

A price rises while its budget is overspent and falls while it is not, so the spending averages out
at the budget. No single deterministic policy need meet it. The policy to keep is therefore the one
that acts as the learner lately did: in each state, the frequencies of its recent actions.
"""

from typing import Any, NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.layout import Layout

RECENCY = 4  # step t counts as t to this power
MEMORY, RECENT = 200, 20  # batches, in the running size of each budget and in its recent excess
HIGHEST = 30.0  # the logarithm of a price, in case no policy can meet its budget


class Limits(NamedTuple):
    """What a learner is told of the budgets that it must keep: each one's rate and states."""

    rates: Floats
    applies: Bools

    @classmethod
    def of(cls, env: Any) -> "Limits | None":
        model = getattr(env.unwrapped, "model", None)
        if model is None or not model.constrained:
            return None
        return cls(model.system.rates, model.system.applies)

    def allowance(self, states: Ints) -> Floats:
        """For each state, what each budget grants there."""
        return np.asarray(self.applies.T[states] * self.rates)


class Multipliers:
    """Dual ascent on the logarithm of the prices, which makes it the same in any unit.

    Args:
        step: How far a logarithm moves in one batch that overspends by about its budget.
        damping: The weight of the recent excess itself in that logarithm. It steadies a learner
            that is slow to follow the prices (Stooke, Achiam and Abbeel, 2020).
    """

    def __init__(self, layout: Layout, budgets: int, step: float, damping: float = 0) -> None:
        self.prices, self._logarithms, self._sizes, self._dearest = np.zeros((4, budgets))
        self._damping, self._recent = damping, np.zeros(budgets)
        self._step, self._batches, self._mean, self._variance = step, 0, 0.0, 0.0
        self._allowed, self._tally = layout.possible, np.zeros(layout.possible.shape)

    def record(
        self, states: Ints, actions: Ints, costs: Floats, use: Floats, granted: Floats
    ) -> None:
        """Take in one step of each copy. `use` and `granted` are by copy and budget."""
        if not states.size:
            return
        self._batches += 1
        np.add.at(self._tally, (states, actions), float(self._batches) ** RECENCY)
        self._mean += (costs.mean() - self._mean) / self._batches
        self._variance += (((costs - self._mean) ** 2).mean() - self._variance) / self._batches
        size = (abs(use) + abs(granted)).mean(axis=0) / 2
        self._sizes += (size - self._sizes) / min(self._batches, MEMORY)
        self._dearest = np.maximum(self._dearest, np.maximum(abs(use), abs(granted)).max(axis=0))

        excess = (use - granted).mean(axis=0) / self._sizes.clip(1e-300)
        self._logarithms = (self._logarithms + self._step * excess).clip(0, HIGHEST)
        self._recent += (excess - self._recent) / RECENT
        unit = (np.sqrt(self._variance) or 1.0) / np.where(self._dearest, self._dearest, 1)
        self.prices = unit * np.expm1(self._logarithms + self._damping * self._recent).clip(0)

    def frequencies(self, latest: Floats) -> Floats:
        """By state and action. One more visit is shared by the `latest` chances and all actions.

        So the policy cannot be trapped in a state that the learner has hardly seen.
        """
        even = self._allowed / self._allowed.sum(axis=1, keepdims=True)
        weights = self._tally + float(max(self._batches, 1)) ** RECENCY * (latest + even) / 2
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))
