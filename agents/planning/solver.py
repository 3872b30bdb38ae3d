"""Find the optimal policy of an environment."""

from typing import Any
from weakref import WeakKeyDictionary

from token_envs import checks
from token_envs.model import Model

from ..support.stacks import model_of
from .solution import Solution
from .tokens import token_solution

_OPTIMA = WeakKeyDictionary[Model, float]()


def solve(env: Any, method: str = "auto", *, max_iterations: int | None = None) -> Solution:
    """The policy of least long-run average cost, with a certified lower bound.

    Args:
        env: An environment. With `b_max=None`, the answer is that of `solve_constrained`, whose
            methods are then accepted too.
        method: "policy_iteration" (which "auto" picks), "rvia" or "lp".
        max_iterations: A cap on the iterations of policy iteration or RVIA.

    Returns:
        The optimal `policy`, its exact `cost`, `rates` and `at_cap`, the `lower_bound` and the
            `method` used.

    Raises:
        ValueError: If `env` has no model, the model is too large, or the method is unknown.
        SolverError: If the solver does not converge, or the optimum depends on the start state.
    """
    model, cap = model_of(env), {}
    if max_iterations is not None:
        cap["max_steps"] = checks.integer("max_iterations", max_iterations, 1)
    if model.constrained:
        from .constrained.solver import constrained_solution

        return constrained_solution(model, method, **cap)
    return token_solution(model, method, **cap)


def optimum(model: Model) -> float:
    """The optimal cost, solved once for as long as the model lives."""
    if model not in _OPTIMA:
        _OPTIMA[model] = solve(model).cost
    return _OPTIMA[model]
