"""Score a policy exactly, from its Markov chain.

A policy π makes the MDP a chain. With μ(s, a) its occupancy measure, the long-run share of time in
state s taking action a, the policy's average cost is Σ μ(s, a) c(s, a).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

from token_envs.arrays import Floats
from token_envs.model import Model

from ..adapters import ASSUMED_MASKS, EnvLike, Reading, Table, tabulate
from ..planning.distributions import Exact
from ..planning.errors import SolverError
from ..planning.finite_horizon import checked_horizon
from ..planning.markov.mdp import Mdp
from ..planning.outcome import (
    Outcome,
    evaluate_policy,
    overspend,
    relative_gap,
    summarise,
)
from ..planning.solver import discounted, optimal_cost, optimal_episode_cost
from ..policies.policy import Policy
from ..support.errors import warn
from ..support.progress import working
from .agent_chain import AgentChain
from .traps import find_trap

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

    @property
    def policy(self) -> Policy:
        """The table that was scored. For `uniform`, how often it takes each action."""
        return self._agent.policy

    @property
    def occupancy(self) -> Floats:
        """The share of time, by observation and then action. It sums to 1."""
        return self._agent.occupancy

    @property
    def values(self) -> Floats:
        """By observation, the agent's own relative values: its total cost to come, above `cost`.

        Their long-run mean is 0. They are infinite off the agent's path, wherever it could end with
        another average. With a discount or a horizon, they are the total cost itself.

        Raises:
            SolverError: If the agent's average cost depends on where chance leads it.
        """
        return self._agent.values.by_observation

    @property
    def action_values(self) -> Floats:
        """By observation and then action: `values` if that action is taken first.

        Lower is better, and a masked action's is infinite.
        """
        return self._agent.values.by_action

    @property
    def _agent(self) -> AgentChain:
        return cast(AgentChain, self._chain)


def evaluate_sensor(
    model: Model,
    env: EnvLike,
    agent: object,
    reading: Reading,
    discount: float | None = None,
    horizon: int | None = None,
) -> Score:
    """The score of any agent, seen through `env`, on that environment's `model`."""
    # A bad discount or horizon is refused before the agent is asked anything.
    is_discounted = discounted(model, discount).discount < 1
    if horizon is None:
        seen = tabulate(env, agent, reading)
        return score_table(model, seen, discount, warns_of_traps=not is_discounted)
    if is_discounted:
        raise ValueError(f"give a discount or a horizon, not both; got {discount} and {horizon}")
    horizon = checked_horizon(model, horizon)
    return _score_episode(model, tabulate(env, agent, reading), horizon)


def evaluate_transferred(target: Model, env: EnvLike, agent: object, reading: Reading) -> Score:
    """The score on `target` of an agent seen through `env`, whose states must be the same."""
    seen = tabulate(env, agent, reading)
    policy = Policy(seen.model.layout, seen.table)
    return score_table(target, tabulate(target, policy)._replace(read_as=seen.read_as))


def score_table(
    model: Model, seen: Table, discount: float | None = None, *, warns_of_traps: bool = False
) -> Score:
    """Put the averages of a table beside the optimum of `model`."""
    seen = seen._replace(model=discounted(seen.model, discount))
    chain = AgentChain(model, seen)
    outcome = _long_run_averages(chain, warns_of_traps)
    check_assumed_masks(seen)
    return score_of(chain, outcome, seen.read_as, lambda: optimal_cost(model, discount))


def _long_run_averages(chain: AgentChain, warns_of_traps: bool) -> Outcome:
    mdp = Mdp(chain.model)
    probabilities = mdp.from_table(chain.probabilities)
    evaluation = evaluate_policy(mdp, probabilities)
    if warns_of_traps:
        with suppress(SolverError):  # the score is right, even if that search is too much work
            trap = find_trap(chain, mdp, probabilities, evaluation)
            if trap is not None and trap._decides_unseen(evaluation.outcome.cost):
                warn(
                    f"this score is decided by something that a long run would not meet: the "
                    f"agent {trap}. For the cost of one episode, pass horizon="
                )
    return evaluation.outcome


def _score_episode(model: Model, seen: Table, horizon: int) -> Score:
    with working(f"scoring {horizon:,} slots", show=None):
        chain = AgentChain(model, seen, horizon)
        outcome = averages_of(chain)
        if seen.unmasked is not None:
            unmasked = AgentChain(model, Table(seen.model, seen.unmasked), horizon)
            warn_if_masks_matter(outcome.cost, averages_of(unmasked).cost)
        return score_of(chain, outcome, seen.read_as, lambda: optimal_episode_cost(model, horizon))


def averages_of(chain: AgentChain) -> Outcome:
    """The averages that follow from an agent's shares of time."""
    return summarise(chain.model.system, chain.system_occupancy)


def score_of(
    chain: AgentChain, outcome: Outcome, read_as: str, find_optimum: Callable[[], float]
) -> Score:
    """An agent's averages beside an optimum."""
    excess = 0.0
    if not chain.layout.units:  # there are no buckets to keep the budgets
        excess = overspend(chain.model.system, outcome.rates, OVERSPEND)
    feasible = excess == 0
    optimum, gap = beside_optimum(outcome.cost, find_optimum)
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
        read_as=read_as,
    )
    return score._with_chain(chain)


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
    return evaluate_policy(mdp, probabilities).outcome
