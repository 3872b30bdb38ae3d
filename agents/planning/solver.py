"""Find the optimal policy of an environment."""

from typing import Any
from weakref import WeakKeyDictionary

from token_envs import checks
from token_envs.model import Model

from ..policy import model_of
from .mdp import Mdp
from .outcome import occupation, summarise
from .paths import algebra_for, warm_start
from .policy_iteration import policy_iteration
from .solution import Solution, as_policy, certify

METHODS = ("auto", "policy_iteration", "rvia", "lp")
_OPTIMA = WeakKeyDictionary[Model, float]()


def solve(env: Any, method: str = "auto", *, max_iterations: int | None = None) -> Solution:
    """The policy of least long-run average cost, with a certified lower bound.

    Args:
        env: An environment. With `b_max=None`, the answer is that of `solve_constrained`, whose
            methods are then accepted too.
        method: "policy_iteration" (which "auto" picks), "rvia" or "lp".
        max_iterations: A cap on the iterations of policy iteration or RVIA.

    Raises:
        SolverError: If the solver does not converge, or the optimum depends on the start state.
    """
    model, cap = model_of(env), {}
    if max_iterations is not None:
        cap["max_steps"] = checks.integer("max_iterations", max_iterations, 1)
    if model.constrained:
        from .constrained import constrained_solution

        return constrained_solution(model, method, **cap)
    method = checks.choice("method", method, METHODS).replace("auto", "policy_iteration")
    mdp = Mdp(model)
    algebra, objective = algebra_for(mdp), None
    if method == "rvia":
        from .rvia import rvia

        plan = rvia(mdp, None, **cap)
    elif method == "lp":
        from .linear_program import linear_program

        # The program leaves the action open in states that it hardly visits, and its bound is
        # only as good as its tolerances. Policy improvement settles both.
        objective, chances, _ = linear_program(mdp)
        plan = policy_iteration(algebra, ~(chances < 0.5), None, **cap)
    else:
        plan = policy_iteration(algebra, warm_start(algebra), None, **cap)

    chances = plan.policy.astype(float)
    outcome = summarise(model.system, occupation(algebra, chances))
    if objective is not None:
        certify(outcome.cost, objective, method)
    bound = certify(outcome.cost, plan.lower_bound, method)
    return Solution(
        **vars(outcome), policy=as_policy(mdp, chances), lower_bound=bound, method=method
    )


def optimum(model: Model) -> float:
    """The optimal cost, solved once for as long as the model lives."""
    if model not in _OPTIMA:
        _OPTIMA[model] = solve(model).cost
    return _OPTIMA[model]
