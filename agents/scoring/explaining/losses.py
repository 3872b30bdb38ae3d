"""Split a gap among the states and actions that cause it.

With μ(s, a) a policy's occupancy and A*(s, a) the optimal advantages, the performance difference
lemma for the average cost (Puterman, 1994, section 8.4; Kakade and Langford, 2002) says

    cost − optimum = Σ μ(s, a) A*(s, a) − λ · excess.

Each term of the sum is a *loss*. The last term is there only without buckets: it prices what the
policy leaves of its budgets, or takes beyond them.
"""

from dataclasses import dataclass

import numpy as np

from token_envs.actions import IDLE
from token_envs.arrays import Floats
from token_envs.model import Model

from ...planning.chains.averages import overspend
from ...planning.chains.chain import Chain
from ...planning.errors import SolverError
from ...planning.markov.bellman import Costs
from ...planning.optimum.values import OptimalValues
from ...planning.solver import optimal_values
from ..evaluation import OVERSPEND
from ..traps import Trap

ACCURACY = 1e-9
CAUSES = {
    "sending": "sending when it should wait",
    "waiting": "waiting when it should send",
    "wrong_update": "choosing the wrong update",
    "budget": "leaving budget unspent",
}
# The same in a word or two, for a table.
LABELS = {
    "sending": "sends too soon",
    "waiting": "waits too long",
    "wrong_update": "wrong update",
    "budget": "underspends",
}


@dataclass(frozen=True, eq=False)
class Account:
    """One policy's gap, term by term, in cost per slot.

    Attributes:
        losses: By observation and action.
        budget_terms: −λ × excess, by budget.
        totals: By the keys of `CAUSES`. They sum to cost − optimum.
        overspends: Whether a budget without a bucket is broken.
        rounding: A loss up to this is none.
    """

    losses: Floats
    budget_terms: Floats
    totals: dict[str, float]
    overspends: bool
    rounding: float

    @property
    def whole(self) -> float:
        """What shares are taken of: cost − optimum, but with no credit for overspending."""
        return float(self.losses.sum()) + max(self.totals["budget"], 0.0)

    @property
    def has_gap(self) -> bool:
        """Whether there is more to share out than rounding."""
        return self.whole > self.rounding

    def largest_cause(self, trap: Trap | None) -> str | None:
        """In a word or two. None if there is no gap."""
        if self.overspends:
            return "overspends"
        if not self.has_gap:
            return None
        if trap is not None and trap._added_cost > self.whole / 2:
            return "trap"
        return LABELS[max(self.totals, key=self.totals.__getitem__)]


def account_for(model: Model, chain: Chain) -> Account:
    """The account of an agent on `model`, after checking that it adds up."""
    optimum = optimal_values(model)
    system = model.system
    losses = chain.occupancy * optimum.advantages
    occupancy = chain.system_occupancy
    budget_terms = 0 - optimum.multipliers * np.tensordot(system.excess, occupancy, 2)
    totals = _by_kind(losses, optimum) | {"budget": float(budget_terms.sum())}

    outcome = chain.evaluate_precisely().outcome
    sizes = abs(system.cost) + np.tensordot(optimum.multipliers, abs(system.excess), 1)
    scale = max(float((occupancy * sizes).sum()), abs(optimum.gain), 1e-3 * Costs(system.cost).unit)
    difference = outcome.cost - optimum.gain
    if not abs(sum(totals.values()) - difference) <= ACCURACY * scale:
        raise SolverError(
            f"the losses sum to {sum(totals.values()):.12g}, and cost − optimum is "
            f"{difference:.12g}; this system's values are too far apart to split its gap to nine "
            "digits"
        )
    overspends = model.constrained and overspend(system, outcome.rates, OVERSPEND) > 0
    return Account(losses, budget_terms, totals, overspends, rounding=10 * ACCURACY * scale)


def _by_kind(losses: Floats, optimum: OptimalValues) -> dict[str, float]:
    should_wait = optimum.actions == IDLE
    of_idling = losses[..., IDLE]
    of_updates = losses[..., 1:].sum(axis=-1)
    return {
        "sending": float(of_updates[should_wait].sum()),
        "waiting": float(of_idling.sum()),
        "wrong_update": float(of_updates[~should_wait].sum()),
    }
