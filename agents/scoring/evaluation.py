"""Score a policy exactly, from its Markov chain."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from token_envs.arrays import Floats
from token_envs.fleets.model import Fleet
from token_envs.model import Model

from ..planning.algebra.mdp import Mdp
from ..planning.distributions import Exact
from ..planning.fleets.averages import FleetOutcome
from ..planning.outcome import Outcome, long_run, occupation, overspend, relative_gap, summarise
from ..planning.solver import check_undiscounted, discounted, optimum
from ..policies.policy import Policy
from ..support.limits import SolverError
from ..support.stacks import problem_of
from .fleets.exact import FleetScore, measure_fleet
from .tabulation import tabulate

OVERSPEND = 1e-8


@dataclass(frozen=True, eq=False)
class Score(Outcome, Exact):
    """A policy's exact averages, beside the optimum.

    Attributes:
        optimum: The least possible cost in this environment.
        gap: cost / optimum − 1. It is infinite for a policy that is not feasible.
        feasible: Whether every budget holds. With buckets, it always does.
        overspend: The largest share by which a rate passes its budget, or 0.
    """

    optimum: float
    gap: float
    feasible: bool
    overspend: float


def evaluate(
    env: Any,
    policy: Any,
    *,
    deterministic: bool = True,
    returns: str | None = None,
    discount: float | None = None,
) -> Score | FleetScore:
    """The exact long-run averages of `policy`, from the environment's start.

    Args:
        env: The environment as the agent knows it: single, a Gymnasium vector environment or a
            Stable-Baselines3 `VecEnv`, with any wrappers. It is left as it was found.
        policy: A `Policy`, a baseline, a Stable-Baselines3 model, or a function from an
            observation to an action. Of two actions it may give the probability of updating, and
            of more the probability of each. With `returns`, a torch module or a function of a
            batch. A masked action counts as idling.
        deterministic: For a model or for logits: score the likeliest action, or else the action
            distribution.
        returns: What a module or a batched function gives for each observation: "logits",
            "values" or "probabilities", with one for each action, or "actions".
        discount: Score by the discounted cost, as in `solve`. The optimum is then that one's.

    Returns:
        The policy's `cost`, `rates` and `at_cap`, the `optimum`, the `gap`, whether it is
            `feasible`, its `overspend`, and each field's `distribution`. A small fleet's has
            `sensor_costs` in the place of the last.

    Raises:
        ValueError: If the agent or a wrapper has memory or chance of its own, which `simulate`
            can score; if the policy does not fit the environment; if the model is too large;
            or if no policy can meet the budgets.
    """
    if isinstance(model := problem_of(env), Fleet):
        check_undiscounted(discount)
        return fleet_score(model, measure_fleet(env, policy, deterministic, returns))
    discounted(model, discount)
    return score(model, *tabulate(env, policy, deterministic, returns), discount)


def score(model: Model, own: Model, table: Floats, discount: float | None = None) -> Score:
    """Put the averages of a table beside the optimum. Its `own` model may have more buckets."""
    own = discounted(own, discount)
    outcome = averages(own, table)
    over = overspend(model.system, outcome.rates, OVERSPEND) if model.constrained else 0.0
    feasible = not over
    best, gap = _beside_optimum(outcome.cost, model, discount)
    gap = gap if feasible else math.inf
    found = Score(**vars(outcome), optimum=best, gap=gap, feasible=feasible, overspend=over)
    return found._on(own, table)


def fleet_score(fleet: Fleet, outcome: FleetOutcome) -> FleetScore:
    best, gap = _beside_optimum(outcome.cost, fleet)
    return FleetScore(**vars(outcome), optimum=best, gap=gap)


def _beside_optimum(
    cost: float, model: Model | Fleet, discount: float | None = None
) -> tuple[float, float]:
    try:
        best = optimum(model, discount)
    except SolverError as error:
        warnings.warn(f"the gap is unknown: {error}", RuntimeWarning, stacklevel=4)
        best = math.nan
    # A large model's optimum and a policy's cost come by two routes, which round differently.
    gap = relative_gap(cost, best)
    return best, 0.0 if -1e-7 < gap < 1e-9 else gap


def measure(
    env: Any, policy: Any, deterministic: bool = True, returns: str | None = None
) -> Outcome:
    """The averages alone, without solving for the optimum."""
    return averages(*tabulate(env, policy, deterministic, returns))


def averages(model: Model, table: Floats) -> Outcome:
    mdp = Mdp(model)
    chances = mdp.from_table(Policy(model.layout, table).probabilities)
    return summarise(model.system, occupation(long_run(mdp, chances), chances))
