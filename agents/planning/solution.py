"""An optimal policy with its certificate."""

from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats

from ..policies.policy import Policy, policy_for
from ..support.limits import SolverError
from .algebra.mdp import Mdp
from .outcome import Outcome

CERTIFICATE = 1e-6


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
    # Costs in the thousands and above are held to nine digits instead.
    if not abs(cost - bound) <= CERTIFICATE * max(1.0, abs(cost) / 1000):
        raise SolverError(
            f"{method} found a policy that costs {cost:.9g} from the start, against a bound of "
            f"{bound:.9g}, so it is not certified optimal"
        )
    return min(cost, bound)


def as_policy(mdp: Mdp, chances: Floats) -> Policy:
    """In a state that should never occur, the policy updates if it can."""
    return policy_for(mdp.model, mdp.to_table(np.where(mdp.reachable[:, None], chances, 1.0)))
