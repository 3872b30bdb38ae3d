"""An optimal policy with its certificate."""

import warnings
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.model import Model

from ..policies.policy import Policy, policy_for
from ..support.limits import SolverError, check_size
from .algebra.mdp import Mdp
from .bracket import promised
from .outcome import Outcome
from .watch import Watch

CAP_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Solution(Outcome):
    """`cost` is the exact cost of `policy`, and no policy costs less than `lower_bound`.

    Attributes:
        policy: The optimal policy.
        lower_bound: The certificate: at most 1e-6 below `cost`, or 1e-9 of a cost above 1,000.
        method: The method that found it.
    """

    policy: Policy
    lower_bound: float
    method: str


def certify(cost: float, bound: float, method: str) -> float:
    """Return a lower bound that is within the certificate of `cost`, or raise."""
    if not abs(cost - bound) <= promised(cost):
        raise SolverError(
            f"{method} found a policy that costs {cost:.9g}, but could not certify it"
        )
    return min(cost, bound)


def as_policy(mdp: Mdp, chances: Floats | Bools) -> Policy:
    """In a state that should never occur, the policy updates if it can."""
    return policy_for(mdp.model, mdp.to_table(np.where(mdp.reachable[:, None], chances, 1.0)))


def watch_for(model: Model, time_limit: float | None) -> Watch:
    """It starts from what takes no work: the range of the costs, and a simple policy."""
    check_size(size := model.layout.size)
    watch, cost = Watch(f"solving {size:,} states", time_limit), model.system.cost
    simple = float(not model.constrained)
    watch.offer(cost.min(), cost.max(), lambda: policy_for(model, np.full(size, simple)))
    return watch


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
        warnings.warn(
            f"the optimal policy spends {100 * outcome.at_cap:.3g}% of its time at the "
            f"{system.age} cap of {ages[-1]}, which holds its cost down; raise {knob}",
            RuntimeWarning,
            stacklevel=3,
        )
