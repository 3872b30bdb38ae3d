"""Solve the constrained problem: the system with its budgets and no buckets."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.model import Model

from ...policies.base import check_size
from ...policies.policy import Policy
from ...support.errors import warn
from ...support.files import PathLike
from ..chains.averages import Outcome, summarise
from ..chains.caveats import OPTIMUM, advice_on_caps, time_at_caps, with_cap_bias
from ..chains.chain import Chain
from ..dispatcher import by_method_or_auto, planner_for, solvers
from ..errors import CannotFinish
from ..markov.certificate import certify
from ..markov.mdp import Mdp
from ..methods import linear_program
from ..methods.progress import SolveMonitor
from ..optimum.solution import Solution, as_policy, monitor_for
from .column_generation import column_generation
from .feasibility import find_feasible_policies
from .four_policies import FourPolicyMixture, four_policy_mixture
from .lagrangian import Lagrangian
from .mixing import Mixture
from .occupancy import mixture_by_linear_program
from .stationary import RARELY, in_proportion, stationary_policy
from .threshold import threshold_search
from .triangle_bisection import triangle_bisection

METHODS = (
    "auto",
    "threshold",
    "triangle_bisection",
    "lp",
    "policy_iteration",
    "rvia",
    "column_generation",
)
BUDGETS = {"threshold": 1, "triangle_bisection": 2}
# What solves the MDP at each multiplier. The other methods use "auto".
INNER_METHODS = {
    "threshold": "rvia",
    "triangle_bisection": "rvia",
    "rvia": "rvia",
    "policy_iteration": "policy_iteration",
}


@dataclass(frozen=True, eq=False, repr=False)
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
        gamma = checks.positive("gamma", gamma)
        system = self._chain.model.system
        binding = np.isclose(self.rates, system.rates, rtol=0, atol=1e-8)
        binding &= system.excess.max(axis=(1, 2)) > 0
        if len(system.budgets) != 2 or not binding.all() or min(self.multipliers) <= 0:
            raise ValueError(
                f"the four-policy mixture needs two budgets that both bind, got rates {self.rates} "
                f"of {tuple(system.rates.tolist())} at multipliers {self.multipliers}"
            )
        mdp = Mdp(self._chain.model)
        dual = Lagrangian(mdp, solvers.planner(mdp))
        mixture = four_policy_mixture(dual, np.array(self.multipliers), gamma, self.policy.origin)
        advice = advice_on_caps(system, self.parameters)
        return mixture._noting(time_at_caps(mixture.at_caps, "the mixture", advice))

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


def constrained_solution(
    model: Model,
    method: str,
    limit: int | None,
    time_limit: float | None,
    progress: bool | None,
    *,
    with_caps: bool = False,
) -> ConstrainedSolution:
    """The certified optimum, with at most `limit` iterations for each inner problem."""
    _check_method(model, method)
    monitor = monitor_for(model, time_limit)
    auto_name = "threshold" if len(model.system.budgets) == 1 else "policy_iteration"

    def solve_by(chosen: str) -> ConstrainedSolution:
        name = auto_name if method == "auto" else chosen
        dual, mixture, triangles = _search(Mdp(model), chosen, limit, monitor)
        policy, notes = stationary_policy(dual, mixture)
        outcome = summarise(model.system, policy.occupancy)
        if RARELY not in notes:
            certify(outcome.cost, dual.lower_bound, name)
        for note in notes:
            warn(note)

        table = as_policy(dual.mdp, policy.probabilities)
        chain = Chain(model, table, mdp=dual.mdp, probabilities=policy.probabilities)
        if with_caps:
            outcome = with_cap_bias(outcome, chain, policy.occupancy.sum(axis=1), OPTIMUM)
        parts = [as_policy(dual.mdp, part.probabilities) for part in mixture.candidates]
        solution = ConstrainedSolution(
            **vars(outcome),
            policy=table,
            lower_bound=min(outcome.cost, dual.lower_bound),
            method=name,
            multipliers=tuple(dual.best_multipliers.tolist()),
            mixture=tuple(zip(mixture.weights.tolist(), parts, strict=True)),
            triangles=triangles,
        )
        return solution._with_chain(chain)

    return monitor.run(lambda: by_method_or_auto(solve_by, method), progress)


def optimal_mixture(mdp: Mdp) -> tuple[Lagrangian, Mixture]:
    """The dual at its highest, and the cheapest mixture of policies that meets the budgets."""
    dual, mixture, _ = _search(mdp, "auto", None, None)
    return dual, mixture


def constrained_bracket(model: Model) -> tuple[float, float]:
    """A lower bound and the optimum. They exist even where no stationary policy reaches them."""
    dual, mixture = optimal_mixture(Mdp(model))
    return dual.lower_bound, mixture.cost + dual.costs.offset


def constrained_averages(model: Model) -> Outcome:
    """Those of the optimal mixture, with the bias of the one policy that spends its time alike."""
    dual, mixture = optimal_mixture(Mdp(model))
    outcome = replace(
        summarise(model.system, mixture.occupancy), cost=mixture.cost + dual.costs.offset
    )
    if not outcome.at_cap:
        return outcome
    probabilities = in_proportion(
        mixture.occupancy.T[..., None], mixture.candidates[0].probabilities
    )
    chain = Chain(
        model, as_policy(dual.mdp, probabilities), mdp=dual.mdp, probabilities=probabilities
    )
    return with_cap_bias(outcome, chain, mixture.occupancy.sum(axis=1), OPTIMUM)


def optimal_multipliers(model: Model) -> Floats:
    """The multipliers at which the dual function is highest."""
    dual, _ = optimal_mixture(Mdp(model))
    return dual.best_multipliers


def _check_method(model: Model, method: str) -> None:
    checks.choice("method", method, METHODS)
    n_budgets = len(model.system.budgets)
    if BUDGETS.get(method, n_budgets) != n_budgets:
        raise ValueError(
            f"method {method!r} needs {BUDGETS[method]} budget(s), and this system has "
            f"{n_budgets}; use 'lp' or 'auto'"
        )
    if method == "lp":
        check_size(model.state_layout.size, linear_program.MAX_STATES, "the linear program")


class _Search(NamedTuple):
    dual: Lagrangian
    mixture: Mixture
    triangles: Floats


def _search(mdp: Mdp, method: str, limit: int | None, monitor: SolveMonitor | None) -> _Search:
    """Run one method, and check its mixture against the dual bound."""
    inner_method = INNER_METHODS.get(method, "auto")
    planner = planner_for(mdp, inner_method)
    dual = Lagrangian(mdp, planner, limit, monitor, resumes_values=inner_method == "rvia")

    if method in ("threshold", "triangle_bisection", "lp"):
        # Budgets that cannot be met are refused first. The policies that this finds are not kept.
        find_feasible_policies(Lagrangian(mdp, solvers.planner(mdp), monitor=monitor))

    triangles = np.zeros((0, 3, 2))
    if method == "threshold":
        mixture = threshold_search(dual)
    elif method == "triangle_bisection":
        mixture, triangles = triangle_bisection(dual)
    elif method == "lp":
        mixture = mixture_by_linear_program(dual)
    else:
        find_feasible_policies(dual)
        if method == "auto" and dual.n_budgets == 1:
            # It nears the multiplier from below, where policies are quicker to evaluate.
            with suppress(CannotFinish):
                threshold_search(dual)
        mixture = column_generation(dual)

    if not mixture.is_feasible:
        raise CannotFinish(f"the policies that {method} met cannot keep the budgets")
    certify(mixture.cost + dual.costs.offset, dual.lower_bound, method)
    return _Search(dual, mixture, triangles)
