"""Solve the constrained problem: the system with its budgets and no buckets."""

from dataclasses import dataclass, field

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.model import Model

from ...adapters import EnvLike, model_of
from ...policies.policy import Policy
from ...support.errors import warn
from ...support.files import PathLike
from ..methods.linear_program import linear_program
from ..monitor import SolveMonitor
from ..outcome import summarise
from ..solution import Solution, as_policy, certify, monitor_for, warn_of_cap
from .feasibility import meet_budgets
from .four_policies import FourPolicyMixture, four_policy_mixture
from .lagrangian import Lagrangian
from .mixing import Mixture, column_generation
from .stationary import RARELY, stationary
from .triangle_bisection import triangle_bisection

METHODS = ("auto", "threshold", "triangle_bisection", "lp", "policy_iteration", "rvia")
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
        gamma, system = checks.positive("gamma", gamma), self._chain.model.system
        binding = np.isclose(self.rates, system.rates, rtol=0, atol=1e-8)
        binding &= system.excess.max(axis=(1, 2)) > 0
        if len(system.budgets) != 2 or not binding.all() or min(self.multipliers) <= 0:
            raise ValueError(
                f"the four-policy mixture needs two budgets that both bind, got rates {self.rates} "
                f"of {tuple(system.rates.tolist())} at multipliers {self.multipliers}"
            )
        return four_policy_mixture(
            Lagrangian(self._chain.model), np.array(self.multipliers), gamma, self.policy.origin
        )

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


def solve_constrained(
    env: EnvLike,
    method: str = "auto",
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> ConstrainedSolution:
    """The optimum without buckets, which the token optimum approaches as `b_max` grows.

    Args:
        env: An environment. Its buckets are ignored; the policy runs where `b_max=None`.
        method: "threshold" (one budget), "triangle_bisection" (two), or for any number "lp",
            "policy_iteration" or "rvia". "auto" is "threshold" for one budget, and else
            "policy_iteration".
        time_limit: As for `solve`.
        progress: As for `solve`.

    Returns:
        What `solve` returns, with the `multipliers`, the `mixture` and the `triangles`.

    Raises:
        ValueError: If `env` has no model, the method does not suit the number of budgets, or no
            policy can meet them.
        SolverError: As for `solve`; and if no stationary policy reaches the optimum.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import solve_constrained
        >>> best = solve_constrained(gym.make("token_envs:TokenAoII-v0"))
        >>> round(best.cost, 4), round(best.rates[0], 4)
        (5.0512, 0.1)
    """
    model = model_of(env).resized(None)
    best = constrained_solution(model, method, None, time_limit, progress)
    warn_of_cap(model, best)
    return best


def constrained_solution(
    model: Model, method: str, limit: int | None, time_limit: float | None, progress: bool | None
) -> ConstrainedSolution:
    method, monitor = _method(model, method), monitor_for(model, time_limit)

    def work() -> tuple[ConstrainedSolution, list[str]]:
        dual, mixture, triangles = _searched(model, method, limit, monitor)
        policy, notes = stationary(dual, mixture)
        outcome = summarise(model.system, policy.shares)
        if RARELY not in notes:
            certify(outcome.cost, dual.lower_bound, method)
        pairs = zip(mixture.weights.tolist(), mixture.candidates, strict=True)
        solution = ConstrainedSolution(
            **vars(outcome),
            policy=as_policy(dual.mdp, policy.chances),
            lower_bound=min(outcome.cost, dual.lower_bound),
            method=method,
            multipliers=tuple(dual.multipliers.tolist()),
            mixture=tuple((weight, as_policy(dual.mdp, part.chances)) for weight, part in pairs),
            triangles=triangles,
        )
        return solution._on(model, solution.policy.table), notes

    best, notes = monitor.run(work, model.layout.size, progress)
    for note in notes:
        warn(note)
    return best


def constrained_bracket(model: Model) -> tuple[float, float]:
    """A lower bound and the optimum. They exist even where no stationary policy reaches them."""
    dual, mixture, _ = _searched(model, _method(model, "auto"), None, None)
    return dual.lower_bound, mixture.cost + dual.costs.offset


def _method(model: Model, method: str) -> str:
    budgets = len(model.system.budgets)
    if checks.choice("method", method, METHODS) == "auto":
        return "threshold" if budgets == 1 else "policy_iteration"
    if BUDGETS.get(method, budgets) != budgets:
        raise ValueError(
            f"method {method!r} needs {BUDGETS[method]} budget(s), and this system has {budgets}; "
            "use 'lp' or 'auto'"
        )
    return method


def _searched(
    model: Model, method: str, limit: int | None, monitor: SolveMonitor | None
) -> tuple[Lagrangian, Mixture, Floats]:
    """Each method gathers policies in its own way. Cutting planes add any that are missing."""
    dual, triangles = Lagrangian(model, method, limit, monitor), np.zeros((0, 3, 2))
    meet_budgets(dual)
    if method == "triangle_bisection":
        triangles = triangle_bisection(dual)
    elif method == "threshold":
        dual.maximise_along(np.zeros(1), np.array([dual.reach()]))
    elif method == "lp":
        chances, multipliers = linear_program(dual.mdp)
        elsewhere = dual.best_at(multipliers).chances
        dual.candidates.append(dual.measure(np.where(np.isnan(chances), elsewhere, chances)))
    mixture = column_generation(dual)
    certify(mixture.cost + dual.costs.offset, dual.lower_bound, method)
    return dual, mixture, triangles
