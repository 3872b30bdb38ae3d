"""Score an agent exactly: the averages of its Markov chain, beside the optimum."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from token_envs.arrays import Floats
from token_envs.model import Model
from token_envs.problem import behave_alike

from ..adapters.agents.actors import ASSUMED_MASKS, CallingConvention
from ..adapters.environments.masks import warn_of_masks
from ..adapters.environments.stacks import model_of
from ..adapters.tabulating.tabulation import AgentTable, tabulate
from ..adapters.types import EnvLike
from ..planning.chains.averages import Outcome, overspend, relative_gap
from ..planning.chains.caveats import overspent, restarts, with_cap_bias
from ..planning.chains.chain import Chain, Evaluation, Exact, checked_horizon
from ..planning.errors import SolverError
from ..planning.solver import discounted, objective_of, optimal_cost, optimum_of, upper_bound
from ..policies.policy import Policy
from ..support.caveats import Caveat
from ..support.errors import gathering_caveats, warn, warn_of
from ..support.progress import working
from .aliasing import aliasing_in
from .traps import Trap, find_trap

# A rate may pass its budget by this share of the largest spend, which is rounding.
OVERSPEND = 1e-8
# A large model's optimum and a policy's cost come by two routes, which round differently.
ROUNDING_GAPS = (-1e-7, 1e-9)
SEES_MORE = Caveat(
    "mismatch",
    "the agent costs less than any that sees only the observations, so it or a wrapper reads a "
    "hidden field; score it where that field is not hidden",
    "The agent reads a hidden field.",
    is_grave=True,
)
OVER_A_HORIZON = Caveat(
    "bounds",
    "a field is hidden, so the gap is to a lower bound, which was not refined for this horizon; "
    "the true gap lies within gap_bounds",
    "The gap is to a lower bound on the optimum.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Score(Outcome, Exact):
    """A policy's exact averages, beside the optimum.

    Attributes:
        optimum: The least possible cost in this environment. With a hidden field, a lower bound.
        gap: (cost − optimum) / |optimum|. It is infinite for a policy that is not feasible.
        feasible: Whether every budget holds. With buckets, it always does.
        overspend: The largest share by which a rate passes its budget, or 0.
        gap_bounds: The true gap lies between these two. Unless a field is hidden, both are `gap`.
        read_as: One sentence: how the agent was called, and what was done with its answer.
    """

    optimum: float
    gap: float
    feasible: bool
    overspend: float
    read_as: str = field(default="", repr=False)
    gap_bounds: tuple[float, float] = field(default=(math.nan, math.nan), kw_only=True, repr=False)

    @property
    def absolute_gap(self) -> float:
        """cost − optimum, which means something even where the optimum is 0."""
        return absolute_gap(self.cost, self.optimum, self.gap)

    @property
    def policy(self) -> Policy:
        """The table that was scored. For an agent with memory, how often it takes each action."""
        return self._chain.policy

    @property
    def occupancy(self) -> Floats:
        """The share of time, by observation and then action. It sums to 1.

        With a horizon or a discount, the time after an episode has terminated is left out.
        """
        return self._chain.model.view.by_observation(self._chain.occupancy)

    @property
    def values(self) -> Floats:
        """By observation, the agent's own relative values: its total cost to come, above `cost`.

        Their long-run mean is 0. They are infinite off the agent's path, wherever it could end with
        another average. With a discount or a horizon, they are the total cost itself.

        Raises:
            ValueError: If the agent has memory, on which they would depend.
            SolverError: If the agent's average cost depends on where chance leads it.
        """
        return self._chain.values.by_state

    @property
    def action_values(self) -> Floats:
        """By observation and then action: `values` if that action is taken first.

        Lower is better, and a masked action's is infinite.
        """
        return self._chain.values.by_action


def evaluate_sensor(
    model: Model,
    env: EnvLike,
    agent: object,
    convention: CallingConvention,
    discount: float | None = None,
    horizon: int | None = None,
) -> Score:
    """The score of any agent, seen through `env`, on that environment's `model`."""
    # A bad discount or horizon is refused before the agent is asked anything.
    objective_of(model, discount, horizon)
    if horizon is None:
        seen = tabulate(env, agent, convention)
        score = score_table(model, seen, discount)
    else:
        horizon = checked_horizon(model, horizon)
        seen = tabulate(env, agent, convention, horizon=horizon)
        with working(f"scoring {horizon:,} slots", show=None):
            score = score_table(model, seen, horizon=horizon)
    warn_of(score.caveats, "trap", "aliased")
    if SEES_MORE in score.caveats:
        warn(SEES_MORE)
    return score


def evaluate_transferred(
    target: Model, env: EnvLike, agent: object, convention: CallingConvention
) -> Score:
    """The score on `target` of an agent that is seen through `env` of the same states."""
    source = model_of(env)
    is_same = behave_alike(source, target)
    seen = tabulate(env, agent, convention, with_windows=is_same)
    if seen.controller.has_memory:
        return score_table(target, seen)
    by_state = seen.controller.probabilities.reshape(*source.state_layout.shape, -1)
    policy = Policy(source.layout, source.view.shown(by_state))
    controller = tabulate(target, policy).controller
    return score_table(target, seen._replace(controller=controller, unmasked=None))


def score_table(
    model: Model, seen: AgentTable, discount: float | None = None, horizon: int | None = None
) -> Score:
    """Put the averages of a table beside the optimum of `model`."""
    chain = Chain(objective_of(model, discount, horizon), seen.controller, horizon)
    outcome = averages_of(chain)
    return score_of(model, chain, outcome, seen, lambda: optimal_cost(model, discount, horizon))


def measure(env: EnvLike, agent: object) -> Outcome:
    """An agent's averages alone, without solving for the optimum."""
    return averages_of(Chain(model_of(env), tabulate(env, agent).controller))


def averages_of(chain: Chain, subject: str = "this score") -> Outcome:
    """A chain's averages, with their caveats."""
    evaluation = chain.evaluate()
    trap = None
    if chain.horizon is None and chain.model.discount == 1:
        with suppress(SolverError):  # the averages are right, even if this is too much work
            trap = find_trap(chain, evaluation)
    return with_caveats(chain, evaluation, trap, subject)


def with_caveats(
    chain: Chain, evaluation: Evaluation, trap: Trap | None, subject: str = "this score"
) -> Outcome:
    """Add to a chain's averages what its trap, budgets, restarts and caps call for."""
    outcome = evaluation.outcome
    if trap is not None:
        outcome._noting(trap._caveats(outcome.cost, subject))
    system = chain.model.system
    outcome._noting(overspent(system, outcome.rates, _overspend(chain, outcome)), restarts(system))
    return with_cap_bias(outcome, chain, evaluation.state_occupancy)


def _overspend(chain: Chain, outcome: Outcome) -> float:
    if not chain.model.constrained:
        return 0.0
    return overspend(chain.model.system, outcome.rates, OVERSPEND)


def score_of(
    model: Model,
    chain: Chain,
    outcome: Outcome,
    seen: AgentTable,
    find_optimum: Callable[[], float],
) -> Score:
    """An agent's averages beside the optimum of `model`, under the objective of its chain."""
    chain.forget_matrices()  # the optimum needs the room
    with gathering_caveats() as doubts:
        check_assumed_masks(chain.model, seen, chain.horizon)
        optimum, gap = beside_optimum(outcome.cost, find_optimum)
    excess = _overspend(chain, outcome)
    gap_bounds = gap, gap
    if model.system.hidden and not math.isnan(optimum):
        upper = upper_bound(model, chain.model.discount, chain.horizon)
        gap_bounds = gaps_between(outcome.cost, optimum, upper) if gap else gap_bounds
    score = Score(
        **vars(outcome),
        optimum=optimum,
        gap=math.inf if excess else gap,
        feasible=not excess,
        overspend=excess,
        read_as=seen.read_as,
        gap_bounds=(math.inf, math.inf) if excess else gap_bounds,
    )
    score._noting(seen.caveats, doubts)
    if model.system.hidden and score.gap < 0:
        score._noting([SEES_MORE])
    elif model.system.hidden and chain.horizon is not None:
        score._noting([OVER_A_HORIZON])
    if seen.aliases is not None and gap > 0:
        objective = discounted(model, chain.model.discount) if chain.model.discount < 1 else model
        score._noting(aliasing_in(objective, seen.aliases))

    # The optimum's own caps bear on the gap. They are told of unless the agent's already are.
    of_optimum = optimum_of(model, chain.model.discount, chain.horizon).caveats
    score._noting(caveat for caveat in of_optimum if caveat.kind == "bounds")
    if not any(caveat.kind == "cap" and caveat._is_grave for caveat in score.caveats):
        footnote = "The gap is to an optimum that a cap holds down."
        grave = [caveat for caveat in of_optimum if caveat._is_grave]
        score._noting(Caveat("cap", text, footnote, is_grave=True) for text in grave)
    return score._with_chain(chain)


def check_assumed_masks(model: Model, seen: AgentTable, horizon: int | None = None) -> None:
    """Warn if a table rests on masks that were only assumed, and they change its cost."""
    if seen.unmasked is not None:
        tables = seen.controller, seen.unmasked
        warn_if_masks_matter(*(Chain(model, t, horizon).evaluate().outcome.cost for t in tables))


def warn_if_masks_matter(cost: float, unmasked_cost: float) -> None:
    """Warn unless a network's cost is the same whether or not it keeps to the masks."""
    if not math.isclose(cost, unmasked_cost, rel_tol=1e-9):
        warn_of_masks(
            f"this network costs {cost:.6g} with masks, and {unmasked_cost:.6g} without. "
            f"{ASSUMED_MASKS}"
        )


def beside_optimum(cost: float, find_optimum: Callable[[], float]) -> tuple[float, float]:
    """The optimum and the gap to it. If the solver fails, both are NaN and a warning says why."""
    try:
        optimum = find_optimum()
    except SolverError as error:
        warn_of_unknown("gap", error)
        optimum = math.nan
    gap = relative_gap(cost, optimum)
    least, most = ROUNDING_GAPS
    if least < gap < most:
        gap = 0.0
    return optimum, gap


def gaps_between(cost: float, lower: float, upper: float) -> tuple[float, float]:
    """The least and the greatest gap, if the optimum is in that range. No agent is below it."""
    if cost >= lower:
        upper = min(upper, cost)
    low, high = sorted([relative_gap(cost, lower), relative_gap(cost, upper)])
    if lower < 0 < upper:  # the optimum may be as near to 0 as one likes
        return (low, math.inf) if cost >= lower else (-math.inf, high)
    return low, high


def warn_of_unknown(what: str, error: Exception) -> None:
    """Say why a result has no gap, or no bound."""
    footnote = f"The {what} is unknown, since the solver did not finish."
    warn(Caveat("bounds", f"the {what} is unknown: {error}", footnote, is_grave=True))


def absolute_gap(cost: float, optimum: float, gap: float) -> float:
    """cost − optimum, or 0 where the relative `gap` has taken that for rounding."""
    return cost - optimum if gap else 0.0
