"""The paper's mixture of four policies, for two budgets that both bind."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from token_envs.arrays import Floats

from ...policies.policy import Policy
from ..errors import SolverError
from ..outcome import Outcome, summarise
from ..solution import as_policy
from .lagrangian import Candidate, Lagrangian

SIGNS = ((1, 1), (1, -1), (-1, 1), (-1, -1))
MAX_SCALINGS = 2000


@dataclass(frozen=True, eq=False)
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
    dual: Lagrangian, multipliers: Floats, gamma: float, origin: dict[str, Any]
) -> FourPolicyMixture:
    corners = [_corner(dual, multipliers, np.array(signs), gamma) for signs in SIGNS]
    excess = np.array([corner.excess for corner in corners]).reshape(2, 2, 2)

    def rho_1(rho_0: float) -> float:
        over, under = np.array([rho_0, 1 - rho_0]) @ excess[:, :, 1]
        return float(under / (under - over))

    def weights(rho_0: float) -> Floats:
        return np.outer([rho_0, 1 - rho_0], [rho_1(rho_0), 1 - rho_1(rho_0)]).ravel()

    # Budget 0 is underspent at ρ0 = 0 and overspent at ρ0 = 1, so a root lies between.
    rho_0 = brentq(lambda rho: weights(rho) @ excess[:, :, 0].ravel(), 0, 1, xtol=1e-15)
    shares = np.tensordot(weights(rho_0), [corner.shares for corner in corners], 1)
    return FourPolicyMixture(
        **vars(summarise(dual.system, shares)),
        gamma=gamma,
        rho=(rho_0, rho_1(rho_0)),
        policies=tuple(replace(as_policy(dual.mdp, c.chances), origin=origin) for c in corners),
        weights=tuple(weights(rho_0).tolist()),
    )


def _corner(dual: Lagrangian, multipliers: Floats, signs: Floats, gamma: float) -> Candidate:
    """Scale by 1 + γ each multiplier whose budget is still on the wrong side."""
    for _ in range(MAX_SCALINGS):
        candidate = dual.best_at(multipliers)
        wrong = signs * candidate.excess <= 0
        if not wrong.any():
            return candidate
        multipliers = multipliers * (1 + gamma) ** (-signs * wrong)
    pattern = "".join("+" if sign > 0 else "-" for sign in signs)
    raise SolverError(
        f"no {pattern} policy was found in {MAX_SCALINGS} scalings by 1 + {gamma}; a larger gamma "
        "may find one"
    )
