"""The paper's mixture of four policies, for two budgets that both bind."""

from dataclasses import dataclass, replace

import numpy as np

from token_envs.arrays import Floats

from ...policies.policy import Policy
from ...support.files import Document
from ..chains.averages import Outcome, summarise
from ..errors import SolverError
from ..optimum.solution import as_policy
from .lagrangian import Candidate, Lagrangian

SIGNS = ((1, 1), (1, -1), (-1, 1), (-1, -1))
MAX_SCALINGS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class FourPolicyMixture(Outcome):
    """Draw one of `policies` by `weights` at the start of a run.

    The order is ++, +−, −+, −−, where + overspends that budget and − underspends it. The weights
    are ρ0·ρ1, ρ0(1 − ρ1), (1 − ρ0)ρ1 and (1 − ρ0)(1 − ρ1). The budgets hold on average across
    runs, not on each, and the cost may be above the optimum.

    Attributes:
        gamma: The step by which the multipliers were scaled.
        rho: ρ0 and ρ1.
        policies: The four deterministic policies.
        weights: The probability of drawing each.
    """

    gamma: float
    rho: tuple[float, float]
    policies: tuple[Policy, ...]
    weights: tuple[float, ...]


def four_policy_mixture(
    dual: Lagrangian, multipliers: Floats, gamma: float, origin: Document
) -> FourPolicyMixture:
    """Find the four policies around the optimal multipliers, and the ρ that meet both budgets."""
    from scipy.optimize import brentq  # it is slow to import

    corners = [_corner(dual, multipliers, np.array(signs), gamma) for signs in SIGNS]
    # By the first budget's sign, the second's sign, and the budget.
    excess = np.array([corner.excess for corner in corners]).reshape(2, 2, 2)

    def rho_1_for(rho_0: float) -> float:
        """The ρ1 that meets the second budget exactly."""
        over, under = np.array([rho_0, 1 - rho_0]) @ excess[:, :, 1]
        return float(under / (under - over))

    def weights_for(rho_0: float) -> Floats:
        rho_1 = rho_1_for(rho_0)
        return np.outer([rho_0, 1 - rho_0], [rho_1, 1 - rho_1]).ravel()

    # The first budget is underspent at ρ0 = 0 and overspent at ρ0 = 1, so a root lies between.
    rho_0 = brentq(lambda rho: weights_for(rho) @ excess[:, :, 0].ravel(), 0, 1, xtol=1e-15)
    weights = weights_for(rho_0)
    occupancy = np.tensordot(weights, [corner.occupancy for corner in corners], 1)
    policies = [as_policy(dual.mdp, corner.probabilities) for corner in corners]
    return FourPolicyMixture(
        **vars(summarise(dual.system, occupancy)),
        gamma=gamma,
        rho=(rho_0, rho_1_for(rho_0)),
        policies=tuple(replace(policy, origin=origin) for policy in policies),
        weights=tuple(weights.tolist()),
    )


def _corner(dual: Lagrangian, multipliers: Floats, signs: Floats, gamma: float) -> Candidate:
    """Scale by 1 + γ each multiplier whose budget is still on the wrong side."""
    for _ in range(MAX_SCALINGS):
        candidate = dual.best_at(multipliers)
        is_wrong = signs * candidate.excess <= 0
        if not is_wrong.any():
            return candidate
        multipliers = np.where(is_wrong, multipliers * (1 + gamma) ** -signs, multipliers)
    pattern = "".join("+" if sign > 0 else "-" for sign in signs)
    raise SolverError(
        f"no {pattern} policy was found in {MAX_SCALINGS} scalings by 1 + {gamma}; a larger gamma "
        "may find one"
    )
