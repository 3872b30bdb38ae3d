"""Score an agent on an environment, beside the optimum or a baseline."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, cast

from token_envs import checks
from token_envs.model import Model
from token_envs.problem import Problem, behave_alike

from ..adapters.agents.actors import CallingConvention
from ..adapters.environments.stacks import is_fleet, model_of, problem_of, without_jax
from ..adapters.types import EnvLike
from ..fleets.planning.baselines import fleet_baseline
from ..fleets.planning.exact import check_undiscounted
from ..fleets.scoring.evaluation import FleetScore, evaluate_fleet
from ..policies.baselines import simple_policy
from ..policies.controller import Controller
from ..policies.fleets.schedules import FleetPolicy
from ..policies.policy import Policy
from ..scoring.evaluation import Score, evaluate_sensor, evaluate_transferred
from ..scoring.explaining.diagnosis import explain_sensor
from ..scoring.explaining.explanation import Explanation

if TYPE_CHECKING:
    from ..fleets.scoring.simulation import FleetEstimate
    from ..scoring.estimates import Estimate


class _Default(int):
    """An argument that the caller left out."""


class _UsuallyTrue(_Default):
    """A flag that the caller left out."""

    def __repr__(self) -> str:
        return "True"


DEFAULT_DETERMINISTIC = cast(bool, _UsuallyTrue(1))
DEFAULT_SLOTS = _Default(20_000)
DEFAULT_RUNS = _Default(400)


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
            Stable-Baselines3 `VecEnv`, with any wrappers. It may be one of these, or any with a
            table `P`, and is left as it was found. Or a bare one from `token_envs.jax.make`.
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
            the expected one per slot, and the optimum is the best for that horizon. The agent may
            see the time. With either argument termination ends the sum, and `episode_return` is
            the expected total reward.

    Returns:
        The policy's `cost`, `rates` and `at_cap`, the `optimum`, the `gap`, whether it is
            `feasible`, its `overspend`, and how it was `read_as`. For one sensor, also the `policy`
            that was scored, its `occupancy`, its `values` and `action_values`, and each field's
            `distribution`. A small fleet's has `sensor_costs` in the place of those. `caveats`
            says what to know before using the numbers, and `absolute_gap` is cost − optimum.
            With a hidden field the optimum is a lower bound, and `gap_bounds` holds the true gap.

    Raises:
        ValueError: If the agent or a wrapper has chance, or other memory than a controller, a
            frame stack or a delay has, which `simulate` can score; if the agent fails, does not fit
            the environment, or can be read in two ways; if an argument cannot be obeyed; if the
            model is too large; or if no policy can meet the budgets.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import evaluate
        >>> env = gym.make("token_envs:TokenAoII-v0")
        >>> score = evaluate(env, lambda observation: observation[1] >= 10)
        >>> f"{score.cost:.4f} is {score.gap:.2%} above the optimum"
        '6.1633 is 3.27% above the optimum'
    """
    convention = convention_of(deterministic, returns, batched, masked)
    env = without_jax(env)
    problem = problem_of(env)
    if is_fleet(problem):
        check_undiscounted(discount)
        if horizon is not None:
            raise ValueError(
                f"a fleet's exact cost is a long-run average, so it takes no horizon, got "
                f"{horizon!r}; simulate samples an episode, with slots={horizon!r} and warmup=0"
            )
        return evaluate_fleet(problem, env, policy, convention)
    return evaluate_sensor(model_of(problem), env, policy, convention, discount, horizon)


def explain(
    env: EnvLike,
    policy: object,
    *,
    deterministic: bool = DEFAULT_DETERMINISTIC,
    returns: str | None = None,
    batched: bool | None = None,
    masked: bool | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Explanation:
    """Where the gap of `policy` comes from, exactly.

    Args:
        env: As for `evaluate`, with one sensor.
        policy: As for `evaluate`.
        deterministic: As for `evaluate`.
        returns: As for `evaluate`.
        batched: As for `evaluate`.
        masked: As for `evaluate`.
        discount: The one that the agent was trained with, for `discount_gap` alone. By default, a
            Stable-Baselines3 model's own.
        horizon: Explain one episode of this many slots, and not the long run.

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
    convention = convention_of(deterministic, returns, batched, masked)
    env = without_jax(env)
    return explain_sensor(explainable(problem_of(env)), env, policy, convention, discount, horizon)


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
    which is far slower than running a table: ask for fewer slots and runs. A Stable-Baselines3
    model makes its runs side by side, so many short ones are quicker than a few long ones.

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
        The sampled `cost`, `rates` and `at_cap`, the cost's `interval`, `read_as` and any
            `caveats`. One sensor's has the `gap` with its `gap_interval` and `gap_bounds`, for a
            model of up to a million states. A fleet's has `sensor_costs`, the relaxed
            `lower_bound`, and the `gap_to_bound`.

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
    from ..fleets.scoring.simulation import simulate_fleet, usual_effort
    from ..scoring.simulation import plan_runs, simulate_sensor

    convention = convention_of(deterministic, returns, batched, masked)
    env = without_jax(env)
    checks.probability("confidence", confidence, zero=False)
    if not is_fleet(problem_of(env)):
        plan = plan_runs(slots, runs, warmup, seed)
        return simulate_sensor(env, policy, convention, plan, confidence, progress)

    usual = usual_effort(env, policy, most_slots=DEFAULT_SLOTS)
    if isinstance(slots, _Default):
        if warmup is None:
            warmup = DEFAULT_SLOTS // 10  # buckets fill no sooner for there being more sensors
        slots = usual.slots
    if isinstance(runs, _Default):
        runs = usual.runs
    plan = plan_runs(slots, runs, warmup, seed)
    return simulate_fleet(env, policy, convention, plan, confidence, progress)


def baseline(name: str, env: EnvLike) -> Policy | Controller | FleetPolicy:
    """A baseline for `env`. Like every policy, it is held to the buckets if there are any.

    Args:
        name: "never", "greedy" (whenever allowed), "random" (with the rate of the budget that
            applies; the least, if several do) or "uniform" (evenly spaced at each budget's rate).
            Of several updates, "random" draws any that is allowed, and the others take the last.
            With no idle action there is only "random", which is uniform over the allowed ones.
            For a fleet: "round_robin", "random", "oldest_first" (which is its "greedy"),
            "max_weight", "whittle" or "never".
        env: An environment.

    Returns:
        A `Policy`; for "uniform" a `Controller`; or for a fleet a `FleetPolicy`, which for
            "round_robin" is a `Controller` too.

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
    problem = problem_of(env)
    if is_fleet(problem):
        return fleet_baseline(name, problem)
    return simple_policy(name, model_of(problem))


def convention_of(
    deterministic: bool, returns: str | None, batched: bool | None, masked: bool | None
) -> CallingConvention:
    """What the caller has said about how to read an agent."""
    if isinstance(deterministic, _Default):
        return CallingConvention(None, returns, batched, masked)
    return CallingConvention(bool(deterministic), returns, batched, masked)


def evaluate_in_training(
    target: Problem, env: EnvLike, model: object, convention: CallingConvention
) -> Score | FleetScore:
    """Score a model on `target`, through its training environment with its current statistics."""
    convention = replace(convention, frozen=True)
    if not is_fleet(target):
        return evaluate_transferred(model_of(target), env, model, convention)
    if not behave_alike(target, problem_of(env)):
        raise ValueError("a fleet's agent can be scored only on the fleet that it trains on")
    return evaluate_fleet(target, env, model, convention)
