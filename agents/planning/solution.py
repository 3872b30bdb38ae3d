"""An optimal policy with its certificate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from token_envs.actions import IDLE
from token_envs.arrays import Actions, Floats, Ints
from token_envs.model import Model

from ..policies.baselines import simple_policy
from ..policies.limits import check_size
from ..policies.policy import Policy, policy_for
from ..support.errors import warn
from .distributions import Exact
from .markov.actions import last_true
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
        method: The method that found it. For "auto" that is the family which its fast forms belong
            to. It is "auto" itself if a named method could not finish.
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


def as_policy(mdp: Mdp, policy: Actions | Floats) -> Policy:
    """From actions or probabilities. In a state that should never occur, it is the greedy baseline.

    Among several updates that would garble the table, so a greater age lends its action if it can.
    """
    if not mdp.reachable.all():
        greedy: Actions | Floats = last_true(mdp.choices)
        if policy.ndim == mdp.choices.ndim:
            greedy = mdp.probabilities(last_true(mdp.choices))
        policy = np.where(mdp.reachable[:, None], policy, greedy)
        if mdp.n_actions > 2 and mdp.model.system.age:
            policy = policy.take(_next_reachable(mdp), axis=-2)
    return policy_for(mdp.model, mdp.to_table(policy))


def _next_reachable(mdp: Mdp) -> Ints:
    """For each system state, the first from its age upwards that can occur; or else itself."""
    system = mdp.model.system
    age_axis = list(system.fields).index(system.age or "")
    own = np.arange(system.size)
    none = system.size
    found = np.where(mdp.reachable, own, none).reshape([len(r) for r in system.fields.values()])
    from_the_top = np.minimum.accumulate(np.flip(found, age_axis), age_axis)
    found = np.flip(from_the_top, age_axis).ravel()
    return np.where(found == none, own, found)


def monitor_for(model: Model, time_limit: float | None) -> SolveMonitor:
    """A monitor that starts from what takes no work: the costs' range, and a simple policy."""
    check_size(model.layout.size)
    monitor = SolveMonitor(f"solving {model.layout.size:,} states", time_limit)
    least = model.system.cost.min()
    greatest = model.system.cost.max()
    monitor.offer(least)
    if not model.constrained:
        monitor.offer(least, greatest, lambda: simple_policy("greedy", model))
    elif (model.system.excess[..., IDLE] <= 0).all():
        monitor.offer(least, greatest, lambda: simple_policy("never", model))
    return monitor


def warn_of_cap(model: Model, outcome: Outcome) -> None:
    """Warn if the slots at the age cap, which cost less than they would, bear on the cost."""
    system = model.system
    if system.age is None or outcome.at_cap == 0:
        return
    ages = system.fields[system.age]
    states_by_age = np.bincount(system.ages).clip(1)
    cost_by_age = np.bincount(system.ages, system.cost[:, IDLE]) / states_by_age
    top = cost_by_age[ages[-1]]
    bottom = cost_by_age[ages[0]]
    is_rising = len(ages) > 1 and top > cost_by_age[ages[-2]]
    if is_rising and outcome.at_cap * (top - bottom) > CAP_SHARE * (outcome.cost - bottom) > 0:
        knob = "delta_max" if "delta_max" in model.parameters else f"the range of {system.age}"
        warn(
            f"the optimal policy spends {100 * outcome.at_cap:.3g}% of its time at the "
            f"{system.age} cap of {ages[-1]}, which holds its cost down; raise {knob}"
        )
