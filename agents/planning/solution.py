"""An optimal policy with its certificate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from token_envs.arrays import Actions, Floats, Ints
from token_envs.model import Model

from ..policies.baselines import simple_policy
from ..policies.limits import check_size
from ..policies.policy import Policy, policy_for
from ..support.errors import warn
from .distributions import Exact
from .errors import SolverError
from .markov.bellman import last, promised
from .markov.mdp import Mdp
from .monitor import SolveMonitor
from .outcome import Outcome
from .values import action_values

CAP_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Solution(Outcome, Exact):
    """`cost` is the exact cost of `policy`, and no policy costs less than `lower_bound`.

    Attributes:
        policy: The optimal policy.
        lower_bound: The certificate: at most 1e-6 below `cost`, or 1e-9 of a cost above 1,000.
        method: The method that found it.
    """

    policy: Policy
    lower_bound: float
    method: str

    @cached_property
    def action_values(self) -> Floats:
        """By observation and then action: `values` if that action is taken first.

        Lower is better, and a masked action's is infinite.
        """
        unpriced = np.zeros(len(self.rates))
        return action_values(self._chain, np.array(getattr(self, "multipliers", unpriced)))

    @cached_property
    def values(self) -> Floats:
        """By observation, the relative values: the total cost to come, above the average.

        Their long-run mean is 0. With a discount, they are the discounted total itself. Without
        buckets, the cost includes the budgets' excess at the `multipliers`.
        """
        return np.asarray(self.action_values.min(axis=-1))


def certify(cost: float, bound: float, method: str) -> float:
    """Return a lower bound that is within the certificate of `cost`, or raise."""
    if not abs(cost - bound) <= promised(cost):
        raise SolverError(
            f"{method} found a policy that costs {cost:.9g}, but could not certify it"
        )
    return min(cost, bound)


def as_policy(mdp: Mdp, policy: Actions | Floats) -> Policy:
    """From actions or chances. In a state that should never occur, it is the greedy baseline.

    Among several updates that would garble the table, so a greater age lends its action if it can.
    """
    if not mdp.reachable.all():
        greedy = last(mdp.choices) if policy.ndim == 2 else mdp.chances(last(mdp.choices))
        policy = np.where(mdp.reachable[:, None], policy, greedy)
        if mdp.actions > 2 and mdp.model.system.age:
            policy = policy.take(_next_reachable(mdp), axis=-2)
    return policy_for(mdp.model, mdp.to_table(policy))


def _next_reachable(mdp: Mdp) -> Ints:
    """For each system state, the first from its age upwards that can occur; or else itself."""
    fields, own = mdp.model.system.fields, np.arange(mdp.shape[0])
    axis = list(fields).index(mdp.model.system.age or "")
    found = np.where(mdp.reachable, own, own.size).reshape([len(r) for r in fields.values()])
    found = np.flip(np.minimum.accumulate(np.flip(found, axis), axis), axis).ravel()
    return np.where(found < own.size, found, own)


def monitor_for(model: Model, time_limit: float | None) -> SolveMonitor:
    """It starts from what takes no work: the range of the costs, and a simple policy."""
    check_size(size := model.layout.size)
    monitor, cost = SolveMonitor(f"solving {size:,} states", time_limit), model.system.cost
    monitor.offer(cost.min())
    if not model.constrained:
        monitor.offer(cost.min(), cost.max(), lambda: simple_policy("greedy", model))
    elif (model.system.excess[..., 0] <= 0).all():
        monitor.offer(cost.min(), cost.max(), lambda: simple_policy("never", model))
    return monitor


def warn_of_cap(model: Model, outcome: Outcome) -> None:
    """Warn if the slots at the age cap, which cost less than they would, bear on the cost."""
    system = model.system
    if system.age is None or outcome.at_cap == 0:
        return
    by_age = np.bincount(system.ages, system.cost[:, 0]) / np.bincount(system.ages).clip(1)
    ages = system.fields[system.age]
    top, bottom = by_age[ages[-1]], by_age[ages[0]]
    rising = len(ages) > 1 and top > by_age[ages[-2]]
    if rising and outcome.at_cap * (top - bottom) > CAP_SHARE * (outcome.cost - bottom) > 0:
        knob = "delta_max" if "delta_max" in model.parameters else f"the range of {system.age}"
        warn(
            f"the optimal policy spends {100 * outcome.at_cap:.3g}% of its time at the "
            f"{system.age} cap of {ages[-1]}, which holds its cost down; raise {knob}"
        )
