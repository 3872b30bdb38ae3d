"""Find the optimum of an environment, or a bound on it."""

from collections.abc import Sequence
from functools import partial
from typing import cast

from token_envs import checks
from token_envs.model import check_in_full_view
from token_envs.problem import Problem

from ..adapters.environments.loading import remade
from ..adapters.environments.stacks import is_fleet, model_of, problem_of
from ..adapters.types import EnvLike
from ..fleets.model import fleet_of
from ..fleets.planning.exact import (
    EXACT_METHODS,
    FleetSolution,
    check_undiscounted,
    fleet_optimum,
    solve_fleet,
)
from ..fleets.planning.relaxed import Relaxed, relaxed_optimum
from ..fleets.planning.whittle import Whittle, indices_of
from ..planning.chains.caveats import restarts
from ..planning.constrained.sizing import LARGEST, Sizing, size_buckets
from ..planning.constrained.solver import ConstrainedSolution, constrained_solution
from ..planning.hardness import Hardness
from ..planning.horizon import solve_horizon
from ..planning.optimum.solution import Solution
from ..planning.partial.solution import Limits
from ..planning.solver import objective_of, optimal_cost, optimum_of, solve_model
from ..planning.uncapped import TOLERANCE, uncapped_solution
from ..support.errors import gathering_caveats, warn_of


def solve(
    env: EnvLike,
    method: str = "auto",
    *,
    discount: float | None = None,
    horizon: int | None = None,
    tolerance: float | None = None,
    max_nodes: int | None = None,
    max_beliefs: int | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution | FleetSolution:
    """The policy of least long-run average cost from the start, with a certified lower bound.

    Where a field is hidden the optimum cannot in general be computed. The policy is then a
    `Controller`, and the optimum lies between `lower_bound` and its exact `cost`. If a limit comes
    before those are within the tolerance, a caveat gives their width.

    Args:
        env: One of these environments, or any with a table `P`. With `b_max=None`, the answer is
            that of `solve_constrained`, whose methods are then accepted too. A small fleet is
            solved by policy iteration alone.
        method: "auto" chooses the fastest route. "policy_iteration", "rvia" and "lp" are the
            textbook's. If one of those cannot finish, "auto" does, with a `RuntimeWarning`.
        discount: From above 0 to 1. Minimise the discounted cost instead. Slot t then has the
            weight (1 − discount) × discount^t in every average, the budgets' included.
        horizon: Minimise the cost of one episode of this many slots instead, by backward induction.
            The policy is then a `Controller` that counts them. With a horizon or a discount,
            termination ends the sum, and `episode_return` is the expected total reward.
        tolerance: With a hidden field, how far apart the bounds may be, as a share of the optimum.
            By default 0.001. Any other optimum is exact.
        max_nodes: With a hidden field, the most nodes of the controller. A caveat says what that
            costs. Half of any time limit is kept for this search.
        max_beliefs: With a hidden field, the most beliefs to add to the bound's set. By default
            20,000, or with a time limit 200,000.
        max_iterations: A cap on the iterations of policy iteration or RVIA.
        time_limit: The most seconds to take.
        progress: Show the bounds closing, after two seconds. By default, only in a terminal.

    Returns:
        The optimal `policy`, its exact `cost`, `rates` and `at_cap`, the `lower_bound` and the
            `method` used; its `values` and `action_values`, and each field's `distribution`.
            A fleet's has `sensor_costs` in the place of those three. `caveats` says what to know
            before using the cost, and `cap_bias` what the caps hide of it. `full_view` is the
            optimum if nothing were hidden.

    Raises:
        ValueError: If `env` has no model, the model is too large, the method is unknown, or no
            policy can meet the budgets.
        SolverError: If a limit is reached, or the optimum cannot be certified. It carries the best
            `policy` so far, with a `lower_bound` and an `upper_bound`.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import solve
        >>> best = solve(gym.make("token_envs:TokenAoII-v0"))
        >>> round(best.cost, 4)
        5.9682
        >>> best.policy.thresholds[1]  # with one token, update from this age
        16
        >>> blind = solve(gym.make("TokenGilbertElliott-v0"), tolerance=1e-5)
        >>> round(blind.cost, 4), round(blind.full_view, 4), blind.policy.n_nodes
        (3.7037, 3.1351, 4)
        >>> round(solve(gym.make("FrozenLake-v1"), horizon=100).episode_return, 4)
        0.7442
    """
    if max_iterations is not None:
        max_iterations = checks.integer("max_iterations", max_iterations, 1)
    limits = Limits(
        tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
        max_beliefs=None if max_beliefs is None else checks.integer("max_beliefs", max_beliefs, 1),
        max_nodes=None if max_nodes is None else checks.integer("max_nodes", max_nodes, 1),
    )
    problem = problem_of(env)
    if is_fleet(problem):
        checks.choice("method for a fleet", method, EXACT_METHODS)
        check_undiscounted(discount)
        if horizon is not None:
            raise ValueError(f"a fleet is solved for the long run alone, got horizon={horizon!r}")
        schedule = solve_fleet(problem, max_iterations, time_limit, progress)
        warn_of(schedule.caveats, "cap")
        return schedule
    model = objective_of(model_of(problem), discount, horizon)
    if horizon is not None:
        check_in_full_view(model, "solving for a horizon", "give a discount instead")
        if max_nodes is not None:
            raise ValueError(f"with a horizon each slot has a node, got max_nodes={max_nodes}")
        solution = solve_horizon(model_of(problem), horizon, method, time_limit, progress)
    else:
        solution = solve_model(
            model, method, max_iterations, time_limit, progress, with_caps=True, limits=limits
        )
        if model.system.hidden or (method == "auto" and not model.constrained):
            optimum_of(problem, model.discount).keep(solution)
    warn_of(solution.caveats, "cap", "bounds")
    return solution


def solve_uncapped(
    env: EnvLike,
    grow: str | Sequence[str] = "delta_max",
    tolerance: float = TOLERANCE,
    *,
    method: str = "auto",
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """The optimum as if there were no caps, found by doubling them until they no longer matter.

    Args:
        env: One sensor's environment, from `gym.make`.
        grow: The parameter that sets a cap, or several. All are doubled together.
        tolerance: How far the cost may lie below the uncapped optimum, as a share of it.
        method: As for `solve`.
        time_limit: The most seconds for all the solves.
        progress: As for `solve`.

    Returns:
        What `solve` returns at the last size, which is in its `parameters`. Its policy is for
            that larger state space.

    Raises:
        ValueError: If `grow` names no parameter that raises the caps which matter, or no policy
            can meet the budgets.
        SolverError: If the cost grows without bound, or a limit on size or time comes first. It
            carries the `costs` so far.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import solve_uncapped
        >>> best = solve_uncapped(gym.make("token_envs:TokenAoII-v0"))
        >>> round(best.cost, 3), best.parameters["delta_max"]
        (6.079, 120)
    """
    rebuild = partial(remade, env)
    _, best = uncapped_solution(
        model_of(env), rebuild, grow, tolerance, method, time_limit, progress
    )
    return best


def optimum(problem: Problem) -> float:
    """The optimal cost, solved once for as long as the model lives."""
    if is_fleet(problem):
        return fleet_optimum(problem)
    return optimal_cost(model_of(problem))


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
        method: "auto" chooses the fastest route. "threshold" (one budget) and
            "triangle_bisection" (two) are the paper's, with RVIA inside. For any number of budgets
            there are "lp" and "column_generation"; "policy_iteration" and "rvia" are the latter
            with that method inside. If one cannot finish, "auto" does, with a `RuntimeWarning`.
        time_limit: As for `solve`.
        progress: As for `solve`.

    Returns:
        What `solve` returns, with the `multipliers`, the `mixture` and the `triangles`. With a
            hidden field it has only the first of those.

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
    if model.system.hidden:
        return cast(
            ConstrainedSolution, solve(model, method, time_limit=time_limit, progress=progress)
        )
    with gathering_caveats() as caveats:
        best = constrained_solution(model, method, None, time_limit, progress, with_caps=True)
    warn_of(best.caveats, "cap")
    return best._noting(caveats, restarts(model.system))


def smallest_bucket(
    env: EnvLike,
    within: float = 0.01,
    *,
    largest: int = LARGEST,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Sizing:
    """The least `b_max` whose optimum is within a fraction of the constrained optimum.

    All buckets get the same size. The cost never rises with it, so the search bisects.

    Args:
        env: The environment. Its own `b_max` is ignored.
        within: The fraction: 0.01 is 1%.
        largest: The greatest size to try. The planner's state limit applies too.
        time_limit: The most seconds for the whole search.
        progress: As for `solve`.

    Returns:
        That `b_max`, its `cost`, the `bound` and the `gap` between them.

    Raises:
        ValueError: If no size up to `largest` comes close enough.
        SolverError: If time runs out, or an optimum cannot be certified. It carries the best
            `policy` of any size so far, and the bracket from the bound to its cost.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import smallest_bucket
        >>> smallest_bucket(gym.make("token_envs:TokenAoII-v0"), within=0.2).b_max
        5
    """
    check_in_full_view(model_of(env), "smallest_bucket", "it compares exact optima; sweep b_max")
    return size_buckets(model_of(env), within, largest, time_limit, progress)


def hardness(env: EnvLike, *, progress: bool | None = None) -> Hardness:
    """The quantities in which regret bounds are stated. Each is computed when it is asked for.

    Args:
        env: One sensor's environment.
        progress: Show the progress of long work. By default, only in a terminal.

    Returns:
        The `diameter`, `bias_span`, `min_gap` and `relaxation_time`, with the optimum's `caveats`.
            Reading one raises `ValueError` if the model is past its limit of size, and
            `SolverError` if 64 bits cannot resolve it.

    Raises:
        ValueError: If `env` is a fleet, or has no model.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import hardness
        >>> aoii = hardness(gym.make("token_envs:TokenAoII-v0"))
        >>> round(aoii.diameter, 2), round(aoii.bias_span, 2), round(aoii.min_gap, 4)
        (299.64, 343.14, 0.0549)
    """
    check_in_full_view(model_of(env), "hardness", "its quantities are those of an MDP")
    return Hardness(model_of(env), progress)


def solve_relaxed(
    env: EnvLike, *, time_limit: float | None = None, progress: bool | None = None
) -> Relaxed:
    """A certified lower bound on a fleet's cost, and an index policy.

    The work grows with the number of kinds of sensor, not with their counts.

    Args:
        env: A fleet.
        time_limit: The most seconds to take.
        progress: Show the bound rising, after two seconds. By default, only in a terminal.

    Returns:
        The `lower_bound`, the `price` of an update, and the `policy`.

    Raises:
        ValueError: If `env` is not a fleet, or its kinds have over 12,000,000 states in all.
        SolverError: If the time limit passes, or the bound cannot be certified as the best. It
            carries the `lower_bound` so far.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import solve_relaxed
        >>> env = gym.make("token_envs:TokenFleet-v0", n_sensors=1000, channels=100)
        >>> round(solve_relaxed(env).lower_bound, 3)
        10.636
    """
    return relaxed_optimum(fleet_of(env), time_limit=time_limit, progress=progress)


def whittle_indices(env: EnvLike, *, progress: bool | None = None) -> Whittle:
    """The Whittle index of each state of one sensor, for the long-run average cost.

    Args:
        env: A system with two actions. Its buckets count as part of its state. With `b_max=None`
            the price takes the place of its budgets.
        progress: Show a progress bar. By default, only in a terminal.

    Returns:
        The `table`, and whether the system is `indexable`.

    Raises:
        ValueError: If `env` has no model, more than two actions, or over 100,000 states.
        SolverError: If rounding hides the answer.

    Examples:
        On a perfect channel, the index of the age h is h (h + 1) / 2:

        >>> import gymnasium as gym
        >>> from token_agents import whittle_indices
        >>> env = gym.make("token_envs:TokenAoI-v0", p_s=1.0, b_max=None)
        >>> whittle_indices(env).table[:4].round(6)
        array([ 1.,  3.,  6., 10.])
    """
    check_in_full_view(model_of(env), "a Whittle index", "it would depend on the whole history")
    return indices_of(model_of(env), progress=progress)
