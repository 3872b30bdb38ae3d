"""Gather everything that an explanation holds."""

import math

from token_envs.model import Model

from ...adapters.agents.actors import CallingConvention
from ...adapters.agents.critics import discount_of
from ...adapters.tabulating.tabulation import tabulate
from ...adapters.types import EnvLike
from ...planning.chains.averages import overspend
from ...planning.chains.chain import Chain
from ...planning.errors import SolverError
from ...planning.markov.mdp import Mdp
from ...planning.solver import discounted, optimal_values, solve_model
from ...policies.base import heading
from ...policies.policy import Policy, policy_for
from ...support.errors import warn_of
from ...support.progress import working
from ..evaluation import OVERSPEND, beside_optimum, score_of, with_caveats
from ..traps import find_trap
from .critic import critic_of
from .explanation import Explanation
from .habits import baseline_like, tokens_lost
from .losses import account_for


def explain_sensor(
    model: Model, env: EnvLike, agent: object, convention: CallingConvention, discount: float | None
) -> Explanation:
    """Explain the gap of any agent, seen through `env`, on that environment's `model`."""
    if discount is None:
        discount = discount_of(agent)
    else:
        discount = discounted(model, discount).discount
    seen = tabulate(env, agent, convention, with_attempts=True)

    with working(f"explaining {model.layout.size:,} states", show=None):
        optimum = optimal_values(model)
        optimal_policy = _optimal_policy(model)
        optimal_tokens_lost: tuple[float, ...] = ()
        if model.buckets:
            optimal_tokens_lost = tokens_lost(model, Chain(model, optimal_policy))
        discount_gap = None if discount is None else _discount_gap(model, discount)

        chain = Chain(model, seen.controller)
        evaluation = chain.evaluate_precisely()
        account = account_for(model, chain)
        trap = find_trap(chain, evaluation) if account.has_gap else None
        baseline = baseline_like(model, chain)
        attempts = None
        if seen.attempts is not None:
            attempts = min(float(seen.attempts[chain.rows] @ chain.state_occupancy), 1.0)
        outcome = with_caveats(chain, evaluation, trap)
        score = score_of(model, chain, outcome, seen, lambda: optimum.gain)
        warn_of(score.caveats, "aliased")
        return Explanation(
            score=score,
            losses=account.losses,
            totals=account.totals,
            cause=account.largest_cause(trap),
            baseline=baseline,
            tokens_lost=tokens_lost(model, chain),
            optimal_tokens_lost=optimal_tokens_lost,
            masked_attempts=attempts,
            discount=discount,
            discount_gap=discount_gap,
            trap=trap,
            critic=critic_of(model, env, agent, convention, chain.occupancy.sum(axis=-1)),
            _title=heading(model),
            _account=account,
            _optimum=optimum,
            _optimal_policy=optimal_policy,
        )


def largest_cause(model: Model, policy: object) -> str | None:
    """`Explanation.cause` alone. None also where the system has no relative values."""
    chain = Chain(model, tabulate(model, policy).controller)
    try:
        return account_for(model, chain).largest_cause(find_trap(chain, chain.evaluate_precisely()))
    except SolverError:
        return None


def _optimal_policy(model: Model) -> Policy:
    """Without buckets, it draws among actions that tie in the Lagrangian, to meet the budgets."""
    if model.constrained:
        return solve_model(model).policy
    return policy_for(model, optimal_values(model).actions)._within(Mdp(model).reachable)


def _discount_gap(model: Model, discount: float) -> float:
    if discount == 1:
        return 0.0
    chain = Chain(model, solve_model(discounted(model, discount)).policy)
    outcome = chain.evaluate().outcome
    if model.constrained and overspend(model.system, outcome.rates, OVERSPEND):
        return math.inf
    _, gap = beside_optimum(outcome.cost, lambda: optimal_values(model).gain)
    return gap
