"""Solve the constrained problem: the system with its budgets and no buckets."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.model import Model

from ...policies.policy import Policy
from ...support.files import PathLike
from ...support.stacks import model_of
from ..algebra.direct import Direct
from ..algebra.mdp import Mdp
from ..linear_program import linear_program
from ..outcome import summarise
from ..plan import Plan
from ..policy_iteration import policy_iteration
from ..solution import Solution, as_policy, certify
from .four_policies import FourPolicyMixture, four_policy_mixture
from .lagrangian import Lagrangian
from .mixing import mix, settle, stationary
from .triangles import triangle_bisection

METHODS = ("auto", "threshold", "triangle_bisection", "lp")
BUDGETS = {"threshold": 1, "triangle_bisection": 2}


@dataclass(frozen=True, eq=False)
class ConstrainedSolution(Solution):
    """`policy` is stationary and randomised, and meets every budget on a single long run.

    `lower_bound` is the dual bound.

    Attributes:
        multipliers: For each budget, the price of an update. They are not always unique.
        mixture: The (weight, policy) pairs that `policy` stands for. Under the "threshold"
            method they are the two neighbouring threshold policies.
        triangles: The corners of each triangle that bisection visited, shape (n, 3, 2).
    """

    multipliers: tuple[float, ...]
    mixture: tuple[tuple[float, Policy], ...] = field(repr=False)
    triangles: Floats = field(repr=False)
    _model: Model = field(repr=False)

    def four_policy_mixture(self, gamma: float = 0.1) -> FourPolicyMixture:
        """The paper's mixture, found by scaling the multipliers by 1 + `gamma`.

        Args:
            gamma: The step of the scaling, above 0.

        Returns:
            The four `policies`, their `weights` and `rho`, and the mixture's averages.

        Raises:
            ValueError: Unless there are two budgets and both bind.
            SolverError: If scaling does not find the four policies.
        """
        gamma, system = checks.positive("gamma", gamma), self._model.system
        binding = np.isclose(self.rates, system.rates, rtol=0, atol=1e-8) & (system.rates < 1)
        if len(system.budgets) != 2 or not binding.all() or min(self.multipliers) <= 0:
            raise ValueError(
                f"the four-policy mixture needs two budgets that both bind, got rates {self.rates} "
                f"of {tuple(system.rates.tolist())} at multipliers {self.multipliers}"
            )
        return four_policy_mixture(lagrangian(self._model), np.array(self.multipliers), gamma)

    def plot_triangles(self, path: PathLike) -> None:
        """Draw the triangles closing in on the multipliers.

        Args:
            path: The image to write: PNG, PDF or SVG.

        Raises:
            ValueError: If the method was not "triangle_bisection".
        """
        from ...support import style
        from . import plot

        if not self.triangles.size:
            raise ValueError(f"only triangle_bisection has triangles, got method {self.method!r}")
        style.save(plot.triangles_figure(self.triangles, self.multipliers), path)


def solve_constrained(env: Any, method: str = "auto") -> ConstrainedSolution:
    """The optimum without buckets, which the token optimum approaches as `b_max` grows.

    Args:
        env: An environment. Its buckets are ignored; the policy runs where `b_max=None`.
        method: "threshold" (one budget), "triangle_bisection" (two) or "lp" (any number).
            "auto" is "threshold" for one budget and "lp" otherwise.

    Returns:
        What `solve` returns, with the `multipliers`, the `mixture` and the `triangles`.

    Raises:
        ValueError: If `env` has no model, or the method does not suit the number of budgets.
        SolverError: If the optimum cannot be certified.
    """
    checks.choice("method", method, METHODS)
    return constrained_solution(model_of(env).resized(None), method)


def constrained_solution(model: Model, method: str, **cap: int) -> ConstrainedSolution:
    """Also takes the planners of `solve`, which then search the dual by cutting planes."""
    checks.choice("method", method, (*METHODS, "policy_iteration", "rvia"))
    budgets, triangles = len(model.system.budgets), np.zeros((0, 3, 2))
    if method == "auto":
        method = "threshold" if budgets == 1 else "lp"
    if BUDGETS.get(method, budgets) != budgets:
        raise ValueError(
            f"method {method!r} needs {BUDGETS[method]} budget(s), and this system has {budgets}; "
            "use 'lp' or 'auto'"
        )
    dual = lagrangian(model, by_rvia=method in ("triangle_bisection", "rvia"), **cap)
    if method == "triangle_bisection":
        mixture, triangles = triangle_bisection(dual)
    elif method == "threshold":
        dual.maximise_along(np.zeros(1), np.array([dual.reach()]))
        mixture = mix(dual, dual.candidates)
    elif method == "lp":
        # HiGHS meets the budgets only to its tolerance, so its answer is measured exactly,
        # and topped up with neighbouring policies if it falls short.
        objective, chances, multipliers = linear_program(dual.mdp)
        elsewhere = dual.best_at(multipliers).chances
        dual.candidates.append(dual.measure(np.where(np.isnan(chances), elsewhere, chances)))
        mixture = settle(dual)
        certify(mixture.cost, objective, method)
    else:
        mixture = settle(dual)

    certify(mixture.cost, dual.plan.lower_bound, method)
    policy = stationary(dual, mixture)
    pairs = zip(mixture.weights.tolist(), mixture.candidates, strict=True)
    return ConstrainedSolution(
        **vars(summarise(model.system, policy.shares)),
        policy=as_policy(dual.mdp, policy.chances),
        lower_bound=certify(policy.cost, dual.plan.lower_bound, method),
        method=method,
        multipliers=tuple(dual.multipliers.tolist()),
        mixture=tuple((weight, as_policy(dual.mdp, part.chances)) for weight, part in pairs),
        triangles=triangles,
        _model=model,
    )


def lagrangian(model: Model, by_rvia: bool = False, **cap: int) -> Lagrangian:
    mdp = Mdp(model)

    def planner(cost: Floats) -> Plan:
        if not by_rvia:
            return policy_iteration(Direct(mdp), None, cost, **cap)
        from ..rvia import rvia

        return rvia(mdp, cost, **cap)

    return Lagrangian(mdp, planner)
