"""Score a policy exactly, from its Markov chain.

A policy π makes the MDP a chain. With μ(s, a) its occupancy measure, the long-run share of time in
state s taking action a, the policy's average cost is Σ μ(s, a) c(s, a).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from token_envs.model import Model

from ..adapters import ASSUMED_MASKS, EnvLike, Reading, Table, tabulate
from ..planning.distributions import Exact
from ..planning.errors import SolverError
from ..planning.markov.mdp import Mdp
from ..planning.outcome import Outcome, outcome_of, overspend, relative_gap
from ..planning.solver import discounted, optimal_cost
from ..policies.policy import Policy
from ..support.errors import warn

# A rate may pass its budget by this share of the largest spend, which is rounding.
OVERSPEND = 1e-8
# A large model's optimum and a policy's cost come by two routes, which round differently.
ROUNDING_GAPS = (-1e-7, 1e-9)


@dataclass(frozen=True, eq=False)
class Score(Outcome, Exact):
    """A policy's exact averages, beside the optimum.

    Attributes:
        optimum: The least possible cost in this environment.
        gap: cost / optimum − 1. It is infinite for a policy that is not feasible.
        feasible: Whether every budget holds. With buckets, it always does.
        overspend: The largest share by which a rate passes its budget, or 0.
        read_as: One sentence: how the agent was called, and what was done with its answer.
    """

    optimum: float
    gap: float
    feasible: bool
    overspend: float
    read_as: str = field(default="", repr=False)


def evaluate_sensor(
    model: Model, env: EnvLike, agent: object, reading: Reading, discount: float | None
) -> Score:
    """The score of any agent, seen through `env`, on that environment's `model`."""
    discounted(model, discount)  # a bad discount is refused before the agent is asked anything
    return score_table(model, tabulate(env, agent, reading), discount)


def evaluate_transferred(target: Model, env: EnvLike, agent: object, reading: Reading) -> Score:
    """The score on `target` of an agent seen through `env`, whose states must be the same."""
    seen = tabulate(env, agent, reading)
    policy = Policy(seen.model.layout, seen.table)
    return score_table(target, tabulate(target, policy)._replace(read_as=seen.read_as))


def score_table(model: Model, seen: Table, discount: float | None = None) -> Score:
    """Put the averages of a table beside the optimum of `model`."""
    seen = seen._replace(model=discounted(seen.model, discount))
    outcome = table_averages(seen)
    check_assumed_masks(seen)
    excess = 0.0
    if model.constrained:
        excess = overspend(model.system, outcome.rates, OVERSPEND)
    feasible = excess == 0
    optimum, gap = beside_optimum(outcome.cost, lambda: optimal_cost(model, discount))
    if not feasible:
        gap = math.inf
    score = Score(
        cost=outcome.cost,
        rates=outcome.rates,
        at_cap=outcome.at_cap,
        optimum=optimum,
        gap=gap,
        feasible=feasible,
        overspend=excess,
        read_as=seen.read_as,
    )
    return score._on(seen.model, seen.table)


def check_assumed_masks(seen: Table) -> None:
    """Warn if a table rests on masks that were only assumed, and they change its cost."""
    if seen.unmasked is not None:
        unmasked = Table(seen.model, seen.unmasked)
        warn_if_masks_matter(table_averages(seen).cost, table_averages(unmasked).cost)


def warn_if_masks_matter(cost: float, unmasked_cost: float) -> None:
    """Warn unless a network's cost is the same whether or not it keeps to the masks."""
    if not math.isclose(cost, unmasked_cost, rel_tol=1e-9):
        warn(
            f"this network costs {cost:.6g} with masks, and {unmasked_cost:.6g} without. "
            f"{ASSUMED_MASKS}"
        )


def beside_optimum(cost: float, find_optimum: Callable[[], float]) -> tuple[float, float]:
    """The optimum and the gap to it. If the solver fails, both are NaN and a warning says why."""
    try:
        optimum = find_optimum()
    except SolverError as error:
        warn(f"the gap is unknown: {error}")
        optimum = math.nan
    gap = relative_gap(cost, optimum)
    least, most = ROUNDING_GAPS
    if least < gap < most:
        gap = 0.0
    return optimum, gap


def measure(env: EnvLike, agent: object) -> Outcome:
    """An agent's averages alone, without solving for the optimum."""
    return table_averages(tabulate(env, agent))


def table_averages(seen: Table) -> Outcome:
    """The long-run averages of a table, from the start."""
    mdp = Mdp(seen.model)
    probabilities = mdp.from_table(Policy(seen.model.layout, seen.table).probabilities)
    return outcome_of(mdp, probabilities)
