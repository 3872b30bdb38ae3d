"""Split a gap among the states and actions that cause it.

With μ(s, a) a policy's occupancy and A*(s, a) the optimal advantages, the performance difference
lemma for the average cost (Puterman, 1994, section 8.4; Kakade and Langford, 2002) says

    cost − optimum = Σ μ(s, a) A*(s, a) − λ · excess.

Each term of the sum is a *loss*. The last term is there only without buckets: it prices what the
policy leaves of its budgets, or takes beyond them. Over a horizon of T slots, each slot t has its
own μ and A*, and the sum is the mean over t.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Array, Floats
from token_envs.model import Model

from ...planning.chains.averages import overspend
from ...planning.chains.chain import Chain
from ...planning.errors import SolverError
from ...planning.horizon import HorizonOptimum
from ...planning.markov.bellman import Costs
from ...planning.solver import optimal_values
from ..evaluation import OVERSPEND
from ..traps import Trap

ACCURACY = 1e-9
CAUSES = {
    "sending": "sending when it should wait",
    "waiting": "waiting when it should send",
    "wrong_update": "choosing the wrong update",
    "wrong_action": "choosing the wrong action",
    "forgetting": "forgetting what it has seen",
    "budget": "leaving budget unspent",
}
# The same in a word or two, for a table.
LABELS = {
    "sending": "sends too soon",
    "waiting": "waits too long",
    "wrong_update": "wrong update",
    "wrong_action": "wrong action",
    "forgetting": "forgets",
    "budget": "underspends",
}


@dataclass(frozen=True, eq=False)
class Account:
    """One policy's gap, term by term, in cost per slot.

    Attributes:
        losses: By observation and action.
        best_actions: Likewise, the best action where that loss is made.
        budget_terms: −λ × excess, by budget.
        totals: By some keys of `CAUSES`, and perhaps "unproved". They sum to cost − optimum.
        overspends: Whether a budget without a bucket is broken.
        rounding: A loss up to this is none.
    """

    losses: Floats
    best_actions: Array
    budget_terms: Floats
    totals: dict[str, float]
    overspends: bool
    rounding: float

    @property
    def whole(self) -> float:
        """What shares are taken of: cost − optimum, but with no credit for overspending."""
        unseen = self.totals.get("forgetting", 0.0) + self.totals.get("unproved", 0.0)
        return float(self.losses.sum()) + unseen + max(self.totals["budget"], 0.0)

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
        return LABELS[max(filter(LABELS.__contains__, self.totals), key=self.totals.__getitem__)]


def account_for(model: Model, chain: Chain) -> Account:
    """The long-run account of an agent on `model`."""
    optimum = optimal_values(model)
    losses = chain.occupancy * optimum.advantages
    best_actions = np.broadcast_to(optimum.actions[..., None], losses.shape)
    totals = by_kind(losses, optimum.actions, model.system.idle)
    return _account(chain, losses, best_actions, totals, optimum.gain, optimum.multipliers)


def account_over_horizon(optimum: HorizonOptimum, chain: Chain) -> Account:
    """That of one episode. A pair's best action is that of the slot in which it loses most."""
    mdp = optimum.mdp
    losses = np.zeros(chain.occupancy.shape)
    greatest = np.zeros(losses.shape)
    best_actions = np.zeros(losses.shape, np.int64)
    totals = Counter[str]()
    occupancies = chain.occupancies_by_slot(optimum.horizon)
    for occupancy, action_values in zip(occupancies, optimum.action_values(), strict=True):
        advantages = np.where(mdp.choices, action_values - action_values.min(axis=0), 0)
        best = mdp.to_table(action_values.argmin(axis=0))
        loss = occupancy * mdp.to_table(advantages) / optimum.horizon
        losses += loss
        totals.update(by_kind(loss, best, mdp.model.system.idle))
        np.copyto(best_actions, best[..., None], where=loss > greatest)
        np.maximum(greatest, loss, out=greatest)
    return _account(chain, losses, best_actions, totals, optimum.cost, optimum.multipliers)


def _account(
    chain: Chain,
    losses: Floats,
    best_actions: Array,
    of_actions: Mapping[str, float],
    optimum: float,
    multipliers: Floats,
) -> Account:
    """Add the budgets' terms, and check that it all adds up."""
    model = chain.model
    system = model.system
    occupancy = chain.system_occupancy
    budget_terms = 0 - multipliers * np.tensordot(system.excess, occupancy, 2)
    totals = {**of_actions, "budget": float(budget_terms.sum())}

    outcome = chain.evaluate_precisely().outcome
    sizes = abs(system.cost) + np.tensordot(multipliers, abs(system.excess), 1)
    scale = max(float((occupancy * sizes).sum()), abs(optimum), 1e-3 * Costs(system.cost).unit)
    difference = outcome.cost - optimum
    if not abs(sum(totals.values()) - difference) <= ACCURACY * scale:
        raise SolverError(
            f"the losses sum to {sum(totals.values()):.12g}, and cost − optimum is "
            f"{difference:.12g}; this system's values are too far apart to split its gap to nine "
            "digits"
        )
    overspends = model.constrained and overspend(system, outcome.rates, OVERSPEND) > 0
    losses, best_actions = map(model.view.shown, (losses, best_actions))
    return Account(losses, best_actions, budget_terms, totals, overspends, 10 * ACCURACY * scale)


def by_kind(losses: Floats, best_actions: Array, idle: int | None) -> dict[str, float]:
    """The totals of some losses, whose last axis is the action."""
    if idle is None:
        return {"wrong_action": float(losses.sum())}
    should_wait = best_actions == idle
    of_updates = np.delete(losses, idle, axis=-1).sum(axis=-1)
    return {
        "sending": float(of_updates[should_wait].sum()),
        "waiting": float(losses[..., idle].sum()),
        "wrong_update": float(of_updates[~should_wait].sum()),
    }
