"""Find the optimal policy of an environment."""

import math
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from token_envs import checks
from token_envs.fleets.model import Fleet
from token_envs.model import Model

from ..support.stacks import problem_of
from .fleets.exact import FleetSolution, fleet_optimum, solve_fleet
from .solution import Solution, warn_of_cap, watch_for
from .tokens import METHODS, token_solution

WORTH_A_FLOOR = 500_000  # states
_OPTIMA = WeakKeyDictionary[Model, dict[float, float]]()


def solve(
    env: Any,
    method: str = "auto",
    *,
    discount: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution | FleetSolution:
    """The policy of least long-run average cost from the start, with a certified lower bound.

    Args:
        env: An environment. With `b_max=None`, the answer is that of `solve_constrained`, whose
            methods are then accepted too. A small fleet is solved by policy iteration alone.
        method: "policy_iteration" (which "auto" picks), "rvia" or "lp".
        discount: From above 0 to 1. Minimise the discounted cost instead. Slot t then has the
            weight (1 − discount) × discount^t in every average, the budgets' included.
        max_iterations: A cap on the iterations of policy iteration or RVIA.
        time_limit: The most seconds to take.
        progress: Show the bracket closing, after two seconds. By default, only in a terminal.

    Returns:
        The optimal `policy`, its exact `cost`, `rates` and `at_cap`, the `lower_bound` and the
            `method` used; its `values` and `action_values`, and each field's `distribution`.
            A fleet's has `sensor_costs` in the place of those three.

    Raises:
        ValueError: If `env` has no model, the model is too large, the method is unknown, or no
            policy can meet the budgets.
        SolverError: If a limit is reached, or the optimum cannot be certified. It carries the best
            `policy` so far, with a `lower_bound` and an `upper_bound`.
    """
    if max_iterations is not None:
        max_iterations = checks.integer("max_iterations", max_iterations, 1)
    if isinstance(model := problem_of(env), Fleet):
        checks.choice("method for a fleet", method, ("auto", "policy_iteration"))
        check_undiscounted(discount)
        return solve_fleet(model, max_iterations, time_limit, progress)
    model = discounted(model, discount)
    best = quiet_solve(model, method, max_iterations, time_limit, progress)
    warn_of_cap(model, best)
    return best


def quiet_solve(
    model: Model,
    method: str = "auto",
    limit: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = False,
) -> Solution:
    """`solve` with no warning about the age cap, for callers that know of it."""
    if model.constrained:
        from .constrained.solver import watched_solution

        return watched_solution(model, method, limit, time_limit, progress)
    checks.choice("method", method, METHODS)
    watch = watch_for(model, time_limit)

    def work() -> Solution:
        floor = -math.inf
        if model.discount == 1 and model.layout.size > max(WORTH_A_FLOOR, 5000 * model.system.size):
            from .constrained.solver import constrained_bracket

            # Buckets this large come within the tolerance of the optimum without them.
            watch.offer(floor := constrained_bracket(model.resized(None))[0])
        return token_solution(model, method, limit, watch, floor)

    return watch.run(work, model.layout.size, progress)


def discounted(model: Model, discount: float | None) -> Model:
    if discount is None:
        return model
    return replace(model, discount=checks.probability("discount", discount, zero=False))


def check_undiscounted(discount: float | None) -> None:
    if discount not in (None, 1):
        raise ValueError(
            f"a fleet's cost is a long-run average, so it takes no discount, got {discount!r}"
        )


def optimum(model: Model | Fleet, discount: float | None = None) -> float:
    """The optimal cost, solved once for as long as the model lives."""
    if isinstance(model, Fleet):
        return fleet_optimum(model)
    known, model = _OPTIMA.setdefault(model, {}), discounted(model, discount)
    if model.discount not in known:
        if model.constrained:
            from .constrained.solver import constrained_bracket

            known[model.discount] = constrained_bracket(model)[1]
        else:
            known[model.discount] = quiet_solve(model).cost
    return known[model.discount]
