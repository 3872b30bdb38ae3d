"""Find the optimal policy of one sensor, with or without buckets."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

from token_envs import checks
from token_envs.model import Model

from .solution import Solution, monitor_for
from .tokens import METHODS, token_solution

WORTH_A_FLOOR = 500_000  # states
MANY_LEVELS = 5000

_OPTIMA = WeakKeyDictionary[Model, dict[float, float]]()  # by model and discount
_EPISODE_OPTIMA = WeakKeyDictionary[Model, dict[int, float]]()  # by model and horizon


def solve_model(
    model: Model,
    method: str = "auto",
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = False,
) -> Solution:
    """The optimal policy, with its certificate. It gives no warning about the age cap."""
    if model.constrained:
        from .constrained.solver import constrained_solution

        return constrained_solution(model, method, max_iterations, time_limit, progress)
    checks.choice("method", method, METHODS)
    monitor = monitor_for(model, time_limit)

    def work() -> Solution:
        floor = -math.inf
        if method == "auto" and _has_vast_buckets(model):
            from .constrained.solver import constrained_bracket

            floor, _ = constrained_bracket(model.resized(None))
            monitor.offer(floor)
        return token_solution(model, method, max_iterations, monitor, floor)

    return monitor.run(work, progress)


def _has_vast_buckets(model: Model) -> bool:
    """Whether they may come within the tolerance of the optimum without them."""
    n_levels = model.layout.size // model.system.size
    return model.discount == 1 and model.layout.size > WORTH_A_FLOOR and n_levels > MANY_LEVELS


def discounted(model: Model, discount: float | None) -> Model:
    """The model with a discounted objective. None leaves it as it is."""
    if discount is None:
        return model
    return replace(model, discount=checks.probability("discount", discount, zero=False))


def remember_optimum(model: Model, discount: float | None, cost: float) -> None:
    """Keep the answer of "auto" on the problem with buckets, for `optimal_cost`."""
    _OPTIMA.setdefault(model, {})[discounted(model, discount).discount] = cost


def optimal_episode_cost(model: Model, horizon: int) -> float:
    """The least cost per slot of one episode, found once for as long as the model lives."""
    from .finite_horizon import episode_optimum

    known = _EPISODE_OPTIMA.setdefault(model, {})
    if horizon not in known:
        known[horizon] = episode_optimum(model, horizon)
    return known[horizon]


def optimal_cost(model: Model, discount: float | None = None) -> float:
    """The optimal cost, solved once for as long as the model lives."""
    known = _OPTIMA.setdefault(model, {})
    model = discounted(model, discount)
    if model.discount not in known:
        if model.constrained:
            from .constrained.solver import constrained_bracket

            _, known[model.discount] = constrained_bracket(model)
        else:
            known[model.discount] = solve_model(model).cost
    return known[model.discount]
