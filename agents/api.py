"""`solve`, `evaluate`, `explain`, `simulate`, `train` and `baseline`, for a sensor or a fleet.

This is the one module that tells the two apart. Each function checks its arguments and hands over.
It imports what it needs when it is called, so that solving never waits for Numba or torch.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeGuard, cast

from token_envs import checks
from token_envs.arrays import Env
from token_envs.fleets.layout import FleetLayout
from token_envs.fleets.model import Fleet
from token_envs.model import Model
from token_envs.problem import Problem, behave_alike

from . import fleets
from .adapters import EnvLike, Reading, model_of, problem_of
from .learning.registry import LEARNERS, step_count
from .support.progress import is_shown, progress_bar

if TYPE_CHECKING:
    from .fleets import FleetEstimate, FleetPolicy, FleetScore, FleetSolution
    from .planning.solution import Solution
    from .policies.baselines import Uniform
    from .policies.policy import Policy
    from .scoring.estimates import Estimate
    from .scoring.evaluation import Score
    from .scoring.explaining.explanation import Explanation

PROGRESS_MARKS = 20


class _Default(int):
    """An argument that the caller left out."""


class _UsuallyTrue(_Default):
    """A flag that the caller left out."""

    def __repr__(self) -> str:
        return "True"


DEFAULT_DETERMINISTIC = cast(bool, _UsuallyTrue(1))
DEFAULT_SLOTS = _Default(20_000)
DEFAULT_RUNS = _Default(400)


def is_fleet(problem: Problem) -> TypeGuard[Fleet]:
    """Whether a model is a fleet's, and not one sensor's."""
    return isinstance(problem, Fleet)


def solve(
    env: EnvLike,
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
        method: "auto" chooses the fastest route. "policy_iteration", "rvia" and "lp" are the
            textbook's. If one of those cannot finish, "auto" does, with a `RuntimeWarning`.
        discount: From above 0 to 1. Minimise the discounted cost instead. Slot t then has the
            weight (1 − discount) × discount^t in every average, the budgets' included.
        max_iterations: A cap on the iterations of policy iteration or RVIA.
        time_limit: The most seconds to take.
        progress: Show the bounds closing, after two seconds. By default, only in a terminal.

    Returns:
        The optimal `policy`, its exact `cost`, `rates` and `at_cap`, the `lower_bound` and the
            `method` used; its `values` and `action_values`, and each field's `distribution`.
            A fleet's has `sensor_costs` in the place of those three.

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
    """
    from .planning.solution import warn_of_cap
    from .planning.solver import discounted, remember_optimum, solve_model

    if max_iterations is not None:
        max_iterations = checks.integer("max_iterations", max_iterations, 1)
    problem = problem_of(env)
    if is_fleet(problem):
        checks.choice("method for a fleet", method, fleets.EXACT_METHODS)
        fleets.check_undiscounted(discount)
        return fleets.solve_fleet(problem, max_iterations, time_limit, progress)
    model = discounted(model_of(problem), discount)
    solution = solve_model(model, method, max_iterations, time_limit, progress)
    if method == "auto" and not model.constrained:
        remember_optimum(model_of(problem), discount, solution.cost)
    warn_of_cap(model, solution)
    return solution


def evaluate(
    env: EnvLike,
    policy: object,
    *,
    deterministic: bool = DEFAULT_DETERMINISTIC,
    returns: str | None = None,
    batched: bool | None = None,
    masked: bool | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Score | FleetScore:
    """The exact long-run averages of `policy`, from the environment's start.

    Args:
        env: The environment as the agent knows it: single, a Gymnasium vector environment or a
            Stable-Baselines3 `VecEnv`, with any wrappers. It is left as it was found.
        policy: A `Policy`, a baseline, a Stable-Baselines3 model, or a function from an
            observation to an action. Of two actions it may give the probability of updating, and
            of more the probability of each. With `returns`, a torch module or a function of a
            batch. A masked action counts as idling.
        deterministic: Score the likeliest action, or else the action distribution. If it is left
            out, models and logits give their likeliest action, and probabilities are kept.
        returns: What a module or a batched function gives for each observation: "logits",
            "values" or "probabilities", with one for each action, or "actions".
        batched: Call the agent on a batch of observations, or else on one at a time. If it is
            left out and both are possible, both are tried and must agree.
        masked: Keep a network or a model to the allowed actions, or else let it choose among all.
            If it is left out they are kept to them, with a warning if a network's score depends
            on that.
        discount: Score by the discounted cost, as in `solve`. The optimum is then that one's.
        horizon: Score one episode of this many slots from reset, up to 1,000,000. The cost is then
            the expected one per slot, and the optimum is the best for that horizon.

    Returns:
        The policy's `cost`, `rates` and `at_cap`, the `optimum`, the `gap`, whether it is
            `feasible`, its `overspend`, and how it was `read_as`. For one sensor, also the `policy`
            that was scored, its `occupancy`, its `values` and `action_values`, and each field's
            `distribution`. A small fleet's has `sensor_costs` in the place of those.

    Raises:
        ValueError: If the agent or a wrapper has memory or chance of its own, which `simulate`
            can score; if the agent fails, does not fit the environment, or can be read in two
            ways; if an argument cannot be obeyed; if the model is too large; or if no policy can
            meet the budgets.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import evaluate
        >>> env = gym.make("token_envs:TokenAoII-v0")
        >>> score = evaluate(env, lambda observation: observation[1] >= 10)
        >>> f"{score.cost:.4f} is {score.gap:.2%} above the optimum"
        '6.1633 is 3.27% above the optimum'
    """
    from .scoring.evaluation import evaluate_sensor

    reading = reading_of(deterministic, returns, batched, masked)
    problem = problem_of(env)
    if is_fleet(problem):
        fleets.check_undiscounted(discount)
        if horizon is not None:
            raise ValueError(
                f"a fleet's exact cost is a long-run average, so it takes no horizon, got "
                f"{horizon!r}; simulate samples an episode, with slots={horizon!r} and warmup=0"
            )
        return fleets.evaluate_fleet(problem, env, policy, reading)
    return evaluate_sensor(model_of(problem), env, policy, reading, discount, horizon)


def explain(
    env: EnvLike,
    policy: object,
    *,
    deterministic: bool = DEFAULT_DETERMINISTIC,
    returns: str | None = None,
    batched: bool | None = None,
    masked: bool | None = None,
    discount: float | None = None,
) -> Explanation:
    """Where the long-run gap of `policy` comes from, exactly.

    Args:
        env: As for `evaluate`, with one sensor.
        policy: As for `evaluate`.
        deterministic: As for `evaluate`.
        returns: As for `evaluate`.
        batched: As for `evaluate`.
        masked: As for `evaluate`.
        discount: The one that the agent was trained with, for `discount_gap` alone. By default, a
            Stable-Baselines3 model's own.

    Returns:
        The `score`, the `losses` by state and action, their `totals` by kind, the costliest
            `mistakes`, any `trap`, and more. Printing it gives a report, and `plot` a picture.

    Raises:
        ValueError: As for `evaluate`; and for a fleet.
        SolverError: If the system has no relative values, or the losses do not sum to the gap.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import explain
        >>> env = gym.make("token_envs:TokenAoII-v0")
        >>> why = explain(env, lambda observation: observation[1] >= 4, discount=0.99)
        >>> why.cause, why.mistakes(1)[0].state
        ('sends too soon', {'tokens': 1, 'age': 4})
        >>> f"{why.discount_gap:.2%}"
        '1.36%'
    """
    from .scoring.explaining.diagnosis import explain_sensor

    reading = reading_of(deterministic, returns, batched, masked)
    return explain_sensor(explainable(problem_of(env)), env, policy, reading, discount)


def explainable(problem: Problem) -> Model:
    """The model of one sensor. A fleet is refused."""
    if is_fleet(problem):
        raise ValueError(
            "explain is for one sensor: in a fleet, a sensor's best action depends on all the "
            "others, so the gap cannot be split by its states. evaluate gives sensor_costs"
        )
    return model_of(problem)


def simulate(
    env: EnvLike,
    policy: object,
    slots: int = DEFAULT_SLOTS,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    *,
    warmup: int | None = None,
    confidence: float = 0.95,
    deterministic: bool = DEFAULT_DETERMINISTIC,
    returns: str | None = None,
    batched: bool | None = None,
    masked: bool | None = None,
    progress: bool | None = False,
) -> Estimate | FleetEstimate:
    """Estimate what `evaluate` computes, from independent runs.

    Where `evaluate` refuses memory or chance, this runs the real wrappers and the real agent,
    which is thousands of times slower than running a table: ask for fewer slots and runs.

    A fleet may have any size. With more sensors, the default slots and runs are fewer.

    Args:
        env: As for `evaluate`.
        policy: As for `evaluate`.
        slots: Slots counted in each run.
        runs: Number of runs, at least 2.
        seed: The same seed gives the same result.
        warmup: Slots run before counting starts, by default a tenth of `slots`. Runs start with
            empty buckets, which would otherwise bias the average.
        confidence: The level of the Student t interval over the runs.
        deterministic: As for `evaluate`.
        returns: As for `evaluate`.
        batched: As for `evaluate`.
        masked: As for `evaluate`.
        progress: Show a progress bar.

    Returns:
        The sampled `cost`, `rates` and `at_cap`, the cost's `interval`, and `read_as`. A fleet's
            also has `sensor_costs`, the relaxed `lower_bound`, and the `gap_to_bound`.

    Raises:
        ValueError: If an argument is out of range, the policy does not fit the environment, or
            the model is too large.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import simulate, solve
        >>> env = gym.make("token_envs:TokenAoII-v0")
        >>> best = solve(env)
        >>> low, high = simulate(env, best.policy, slots=2000, runs=100).interval
        >>> low < best.cost < high
        True
    """
    from .scoring.simulation import plan_runs, simulate_sensor

    reading = reading_of(deterministic, returns, batched, masked)
    checks.probability("confidence", confidence, zero=False)
    if not is_fleet(problem_of(env)):
        plan = plan_runs(slots, runs, warmup, seed)
        return simulate_sensor(env, policy, reading, plan, confidence, progress)

    usual = fleets.usual_effort(env, policy, most_slots=DEFAULT_SLOTS)
    if isinstance(slots, _Default):
        if warmup is None:
            warmup = DEFAULT_SLOTS // 10  # buckets fill no sooner for there being more sensors
        slots = usual.slots
    if isinstance(runs, _Default):
        runs = usual.runs
    plan = plan_runs(slots, runs, warmup, seed)
    return fleets.simulate_fleet(env, policy, reading, plan, confidence, progress)


def train(
    name: str,
    env: Env,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: bool | None = None,
    **settings: float,
) -> Policy | FleetPolicy:
    """Train a learner, and return its last policy.

    Args:
        name: "model_based", "q_learning" or "ppo".
        env: An environment. With `b_max=None` the learner keeps the budgets itself, and its policy
            is randomised. On a fleet, each learner has a form that shares what its sensors learn.
        steps: The most environment steps to take: by default 1e4 for "model_based", else 1e6.
        seed: The same seed gives the same policy.
        progress: Show a progress bar. By default, only in a terminal.
        **settings: Fields of the learner's `Settings`.

    Returns:
        The policy after the last step, never one picked by its score.

    Raises:
        ValueError: If a name or a setting is unknown or out of range, or `env` does not suit.
        ModuleNotFoundError: If "ppo" is asked for without the `ppo` extra.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import evaluate, train
        >>> env = gym.make("token_envs:TokenAoII-v0")
        >>> policy = train("model_based", env, steps=5000, seed=0)
        >>> evaluate(env, policy).gap < 0.02
        True
    """
    from .learning.environments import holding

    checks.choice("learner", name, LEARNERS)
    steps = LEARNERS[name] if steps is None else step_count(steps)
    # Stopping for the progress bar does not change what is learned.
    stops = PROGRESS_MARKS if is_shown(progress) else 1
    checkpoints = sorted({math.ceil(steps * stop / stops) for stop in range(1, stops + 1)})
    policies = training(name, env, checkpoints, seed, **settings)
    with holding(name, env), progress_bar(f"training {name}", steps, progress) as report:
        for checkpoint in checkpoints:
            policy = next(policies)
            report(checkpoint)
    return policy


def baseline(name: str, env: EnvLike) -> Policy | Uniform | FleetPolicy:
    """A baseline for `env`. Like every policy, it is held to the buckets if there are any.

    Args:
        name: "never", "greedy" (whenever allowed), "random" (with the rate of the budget that
            applies; the least, if several do) or "uniform" (evenly spaced at each budget's rate).
            Of several updates, "random" draws any that is allowed, and the others take the last.
            For a fleet: "round_robin", "random", "oldest_first" (which is its "greedy"),
            "max_weight", "whittle" or "never".
        env: An environment.

    Returns:
        A `Policy`; for "uniform" an agent with counters that acts and is scored like one; or for
            a fleet a `FleetPolicy`.

    Raises:
        ValueError: If the name is unknown, `env` has no model, the model is too large, or
            "whittle" is asked of a sensor that is not indexable.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import baseline, evaluate
        >>> env = gym.make("token_envs:TokenAoII-v0")
        >>> f"{evaluate(env, baseline('greedy', env)).gap:.2%}"
        '26.25%'
    """
    from .policies.baselines import simple_policy

    problem = problem_of(env)
    if is_fleet(problem):
        return fleets.fleet_baseline(name, problem)
    return simple_policy(name, model_of(problem))


def training(
    name: str, env: Env, checkpoints: Sequence[int], seed: int, **settings: float
) -> Iterator[Policy | FleetPolicy]:
    """One policy for each checkpoint, trained on at most that many steps."""
    from .learning.environments import layout_of
    from .learning.training import sensor_training

    checks.choice("learner", name, LEARNERS)
    if isinstance(layout_of(env), FleetLayout):
        return fleets.fleet_training(name, env, checkpoints, seed, settings)
    return sensor_training(name, env, checkpoints, seed, settings)


def reading_of(
    deterministic: bool, returns: str | None, batched: bool | None, masked: bool | None
) -> Reading:
    """What the caller has said about how to read an agent."""
    if isinstance(deterministic, _Default):
        return Reading(None, returns, batched, masked)
    return Reading(bool(deterministic), returns, batched, masked)


def optimum(problem: Problem) -> float:
    """The optimal cost, solved once for as long as the model lives."""
    from .planning.solver import optimal_cost

    if is_fleet(problem):
        return fleets.fleet_optimum(problem)
    return optimal_cost(model_of(problem))


def evaluate_in_training(
    target: Problem, env: EnvLike, model: object, reading: Reading
) -> Score | FleetScore:
    """Score a model on `target`, through its training environment with its current statistics."""
    from .scoring.evaluation import evaluate_transferred

    reading = replace(reading, frozen=True)
    if not is_fleet(target):
        return evaluate_transferred(model_of(target), env, model, reading)
    if not behave_alike(target, problem_of(env)):
        raise ValueError("a fleet's agent can be scored only on the fleet that it trains on")
    return fleets.evaluate_fleet(target, env, model, reading)
