"""A variance-based exploration bonus (Sorg, Singh and Lewis, 2010, "Variance-Based Rewards for
Approximate Bayesian Reinforcement Learning").

A pair looks cheaper by a *prize* times the *doubt* that is left about it:

    prize       = 2 t^¼ × (range of the mean costs),
    doubt(s, a) = Σ Var P(s' | s, a) + Var c(s, a) / range² + 1 / (1 + K N(s, a)).

The variances are the posterior's, so a pair whose outcome never varies is soon left alone. The last
term is 1 for an untried pair, and small for each of the K that have been tried.

The prize grows with the time t. One that is bounded by the costs would never pay for a long way to
an unknown state.

While some states are unseen, and new pairs still tend to make new moves, any pair whose outcome is
in doubt may be the way to them. So the doubt of an untried pair, and that about the transitions of
a tried one, counts 1 + lure times, where

    lure = 4 √t × (share of the states that are unseen) × (chance that a new pair surprises).
"""

import math
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats

from .counts import Counts
from .pooling import Estimate

FIRST_PRIZE = 2.0
GROWTH = 0.25
FIRST_LURE = 4.0
USED_UP = 0.5  # of a prize


@dataclass
class Bonus:
    """The bonus that one plan counts on.

    A plan takes each bonus to be paid at every visit, but it shrinks as its pair becomes known. So
    a plan that circles for a bonus goes out of date, and `is_used_up` says when.

    Attributes:
        counts: The learner's, which go on growing.
        table: By state and action.
        visits: N(s, a), when the plan was made.
        prize: See above.
        overpaid: What the plan has collected, beyond what a fresh bonus would have paid.
    """

    counts: Counts
    table: Floats
    visits: Floats
    prize: float
    overpaid: float = 0.0

    @classmethod
    def none(cls, counts: Counts) -> "Bonus":
        """That of the policy before the first plan."""
        return cls(counts, np.zeros(counts.visits.shape), counts.visits.copy(), prize=np.inf)

    @classmethod
    def of(cls, counts: Counts, transitions: Estimate, scale: float) -> "Bonus":
        """That for the counts as they stand, times `scale`."""
        visits = counts.visits
        is_tried = visits > 0
        cost_range = float(np.ptp(counts.mean_costs()[is_tried])) or 1.0
        growth = FIRST_PRIZE * counts.steps**GROWTH

        impurity = 1 - transitions.rows.power(2).sum(axis=1)
        of_transitions = (impurity / (transitions.weights + 1)).reshape(visits.shape)
        of_costs = counts.cost_variance() / cost_range**2 / (visits + 1)
        novelty = 1 / (1 + is_tried.sum() * visits)
        doubt = np.minimum(of_transitions + of_costs + novelty, 1)

        unseen_share = 1 - is_tried.any(axis=1).mean()
        lure = FIRST_LURE * math.sqrt(counts.steps) * unseen_share * transitions.surprise
        doubt += lure * np.where(is_tried, of_transitions, 1)

        prize = scale * growth * cost_range
        return cls(counts, prize * doubt, visits.copy(), prize)

    def collect(self, state: int, action: int) -> None:
        """Note a step that is about to be taken."""
        visits_now = self.counts.visits.item(state, action)
        if visits_now:
            share_left = self.visits.item(state, action) / visits_now
            self.overpaid += self.table.item(state, action) * (1 - share_left)

    @property
    def is_used_up(self) -> bool:
        """Whether the plan should be made again."""
        return self.overpaid > USED_UP * self.prize

    def is_stale(self, state: int, action: int) -> bool:
        """Whether the bonus is used up, and this pair's visits have more than doubled since."""
        if not self.is_used_up:
            return False
        return self.counts.visits.item(state, action) > 2 * self.visits.item(state, action)
