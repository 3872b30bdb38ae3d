"""Find the optimum of one sensor, with or without buckets, and keep it while the model lives."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.episodes import until_the_end
from token_envs.model import Model, check_in_full_view, in_full_view
from token_envs.problem import Problem

from ..support.caveats import Caveats
from ..support.errors import gathering_caveats
from .chains.averages import Outcome
from .chains.caveats import restarts
from .chains.chain import Chain
from .constrained.episodes import constrained_episode
from .constrained.solver import (
    constrained_averages,
    constrained_bracket,
    constrained_solution,
    optimal_multipliers,
)
from .errors import SolverError
from .markov.matrices import is_large
from .markov.mdp import Mdp
from .methods.backward_induction import backward_induction
from .optimum.multichain import multichain_values
from .optimum.solution import METHODS, Solution, monitor_for, token_solution
from .optimum.values import OptimalValues, solve_values
from .partial.solution import METHOD, Limits, PartialSolution

NO_LIMITS = Limits()
WORTH_A_FLOOR = 500_000  # states
MANY_LEVELS = 5000
# Finer than the tolerance of `solve`, because advantages must account for a gap to nine digits.
ADVANTAGE_RTOL = 2e-11


@dataclass
class Optimum:
    """What has been found so far of one problem's optimum, under one objective."""

    cost: float | None = None
    caveats: Caveats = ()  # of its caps and its restarts
    values: OptimalValues | None = None
    multichain_values: OptimalValues | None = None  # where there are no others
    # With hidden fields `cost` is a lower bound. One that came from a record has no solution.
    upper_bound: float | None = None
    bounds: PartialSolution | None = None

    def keep(self, outcome: Outcome) -> float:
        """Note the optimal policy's averages, and return its cost. Of bounds, the narrower stay."""
        cost = outcome.cost
        if isinstance(outcome, PartialSolution):
            known = [each for each in (self.bounds, outcome) if each is not None]
            outcome = self.bounds = min(known, key=lambda each: each._width)
            cost, self.upper_bound = outcome.lower_bound, outcome._upper_bound
        self.caveats = tuple(
            caveat for caveat in outcome.caveats if caveat.kind in ("cap", "episodic")
        )
        if self.bounds is not None:
            self.caveats += self.bounds._caveats_of_a_gap
        self.cost = cost
        return cost


# By problem, and then by discount and horizon.
_OPTIMA = WeakKeyDictionary[Problem, dict[tuple[float, int | None], Optimum]]()


def optimum_of(problem: Problem, discount: float = 1.0, horizon: int | None = None) -> Optimum:
    """The one record of an optimum, which lasts as long as the problem does."""
    return _OPTIMA.setdefault(problem, {}).setdefault((discount, horizon), Optimum())


def optimal_cost(model: Model, discount: float | None = None, horizon: int | None = None) -> float:
    """The least cost per slot: in the long run, with a discount, or over a horizon.

    With hidden fields it is a lower bound.
    """
    objective = objective_of(model, discount, horizon)
    known = optimum_of(model, objective.discount, horizon)
    if known.cost is not None:
        return known.cost
    if horizon is None and model.system.hidden:
        return bounds_of(model, discount).lower_bound
    if horizon is None:
        outcome = (
            constrained_averages(objective)
            if model.constrained
            else solve_model(objective, with_caps=True)
        )
        return known.keep(outcome)
    if model.system.hidden:  # the MDP on its beliefs is a bound over any horizon too
        relaxation = bounds_of(model)._relaxation
        objective = in_full_view(model) if relaxation is None else relaxation.model
    mdp = Mdp(objective)
    if model.constrained:
        known.cost = constrained_episode(mdp, horizon).cost
    else:
        known.cost = backward_induction(mdp, horizon)
    return known.cost


def bounds_of(model: Model, discount: float | None = None) -> PartialSolution:
    """With hidden fields: the narrowest bounds that `solve` has found, or else those by default."""
    objective = discounted(model, discount)
    known = optimum_of(model, objective.discount)
    if known.bounds is None:
        known.keep(solve_model(objective, progress=None))
    return cast(PartialSolution, known.bounds)


def caveats_of_bounds(model: Model, discount: float = 1.0) -> Caveats:
    """Those of any number that is measured against `optimal_cost`, if that is only a bound."""
    return tuple(each for each in optimum_of(model, discount).caveats if each.kind == "bounds")


def upper_bound(model: Model, discount: float | None = None, horizon: int | None = None) -> float:
    """The most that the optimum can be. Unless a field is hidden, it is `optimal_cost`."""
    lower = optimal_cost(model, discount, horizon)
    if not model.system.hidden:
        return lower
    if horizon is None:
        return cast(float, optimum_of(model, discounted(model, discount).discount).upper_bound)
    if model.constrained:  # its controller need not keep the budgets within an episode
        return float(model.system.cost.max())
    return Chain(model, bounds_of(model)._chain.table, horizon).evaluate().outcome.cost


def optimal_values(model: Model) -> OptimalValues:
    """The optimal gain, with the advantages that measure any policy against it."""
    check_in_full_view(model, "an action's advantage", "it would depend on the whole history")
    known = optimum_of(model, model.discount)
    if known.values is None:
        values = solve_values(model, _multipliers_of(model), rtol=ADVANTAGE_RTOL)
        # In a small model it is cheap to agree with `evaluate` in the last digit.
        if not is_large(model.state_layout.size):
            certified = optimal_cost(model)
            if abs(certified - values.gain) <= values.gain_error:
                values = replace(values, gain=certified)
        known.values = values
    return known.values


def optimal_values_and_gains(model: Model) -> OptimalValues:
    """The same, even if the optimal gain differs between states."""
    known = optimum_of(model, model.discount)
    if known.multichain_values is None:
        with suppress(SolverError):
            return optimal_values(model)
        known.multichain_values = multichain_values(model, _multipliers_of(model))
    return known.multichain_values


def _multipliers_of(model: Model) -> Floats:
    if model.constrained:
        return optimal_multipliers(model)
    return np.zeros(len(model.system.budgets))


def solve_model(
    model: Model,
    method: str = "auto",
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = False,
    *,
    with_caps: bool = False,
    limits: Limits = NO_LIMITS,
) -> Solution:
    """The optimal policy, with its certificate.

    `with_caps` measures the bias of the caps, and lists its caveats. It gives no warning of those.
    With hidden fields it is a controller and bounds, within the `limits`.
    """
    if model.system.hidden:
        from .partial.solver import solve_hidden

        checks.choice("method where a field is hidden", method, ("auto", METHOD))
        if max_iterations is not None:
            raise ValueError(
                f"with a hidden field, use max_beliefs; got max_iterations={max_iterations}"
            )
        return solve_hidden(model, limits._replace(time_limit=time_limit), progress)
    with gathering_caveats() as caveats:
        if model.constrained:
            solution: Solution = constrained_solution(
                model, method, max_iterations, time_limit, progress, with_caps=with_caps
            )
        else:
            checks.choice("method", method, METHODS)
            monitor = monitor_for(model, time_limit)

            def work() -> Solution:
                floor = -math.inf
                if method == "auto" and _has_vast_buckets(model):
                    floor, _ = constrained_bracket(model.resized(None))
                    monitor.offer(floor)
                return token_solution(
                    model, method, max_iterations, monitor, floor, with_caps=with_caps
                )

            solution = monitor.run(work, progress)
    return solution._noting(caveats, restarts(model.system))


def _has_vast_buckets(model: Model) -> bool:
    """Whether they may come within the tolerance of the optimum without them."""
    n_levels = model.state_layout.size // model.system.size
    return (
        model.discount == 1 and model.state_layout.size > WORTH_A_FLOOR and n_levels > MANY_LEVELS
    )


def objective_of(model: Model, discount: float | None, horizon: int | None = None) -> Model:
    """The model whose averages answer the question. Either argument makes termination final."""
    objective = discounted(model, discount)
    if horizon is not None and objective.discount < 1:
        raise ValueError(f"give a discount or a horizon, not both; got {discount} and {horizon}")
    if horizon is None and objective.discount == 1:
        if discount is not None and model.system._episodes is not None:
            raise ValueError(
                f"with discount={discount!r} an episode's return may have no bound; give a long "
                "horizon, or a discount below 1; or neither, for the cost per step with restarts"
            )
        return objective
    return until_the_end(objective)


def discounted(model: Model, discount: float | None) -> Model:
    """The model with a discounted objective. None leaves it as it is."""
    if discount is None:
        return model
    return replace(model, discount=checks.probability("discount", discount, zero=False))
