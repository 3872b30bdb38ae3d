"""Gather everything that an explanation holds."""

import math
from dataclasses import replace

import numpy as np

from token_envs.episodes import until_the_end
from token_envs.model import Model, check_in_full_view

from ...adapters.agents.actors import CallingConvention
from ...adapters.agents.critics import discount_of
from ...adapters.tabulating.tabulation import AgentTable, tabulate
from ...adapters.types import EnvLike
from ...planning.chains.averages import overspend
from ...planning.chains.chain import Chain
from ...planning.chains.product import TooManyPairs
from ...planning.errors import SolverError
from ...planning.horizon import HorizonOptimum, checked_for_slots
from ...planning.markov.mdp import Mdp
from ...planning.solver import bounds_of, discounted, objective_of, optimal_values, solve_model
from ...policies.base import heading
from ...policies.policy import Policy, policy_for
from ...support.errors import warn_of
from ...support.progress import working
from ..evaluation import OVERSPEND, beside_optimum, score_of, with_caveats
from ..traps import find_trap
from .critic import critic_of
from .explanation import Explanation
from .habits import baseline_like, tokens_lost
from .hidden import account_for_hidden
from .losses import account_for, account_over_horizon


def explain_sensor(
    model: Model,
    env: EnvLike,
    agent: object,
    convention: CallingConvention,
    discount: float | None,
    horizon: int | None = None,
) -> Explanation:
    """Explain the gap of any agent, seen through `env`, on that environment's `model`."""
    if discount is None:
        discount = discount_of(agent)
    else:
        discount = discounted(model, discount).discount
    if horizon is not None:
        check_in_full_view(model, "explaining a horizon", "leave it out, or use evaluate")
        horizon = checked_for_slots(model, horizon)
    seen = tabulate(env, agent, convention, horizon=horizon, with_attempts=True)

    with working(f"explaining {model.layout.size:,} states", show=None):
        chain = Chain(objective_of(model, None, horizon), seen.controller, horizon)
        trap = None
        unavoidable = 0.0, 0.0
        if model.system.hidden:
            best = bounds_of(model)
            optimum = best.lower_bound
            unavoidable = (
                max(optimum - best.full_view, 0),
                max(best._upper_bound - best.full_view, 0),
            )
            optimal_chain = best._chain
            evaluation = chain.evaluate_precisely()
            account = account_for_hidden(model, chain, best)
            if account.has_gap:
                trap = find_trap(chain, evaluation)
        elif horizon is None:
            optimum = optimal_values(model).gain
            optimal_chain = Chain(model, _optimal_policy(model))
            evaluation = chain.evaluate_precisely()
            account = account_for(model, chain)
            if account.has_gap:
                trap = find_trap(chain, evaluation)
        else:
            by_slot = HorizonOptimum(model, horizon)
            optimum = by_slot.cost
            optimal_chain = Chain(chain.model, by_slot.table(), horizon)
            evaluation = chain.evaluate_precisely()
            account = account_over_horizon(by_slot, chain)

        baseline = baseline_like(
            model, Chain(model, seen.controller) if horizon else chain, horizon
        )
        attempts = None
        if seen.attempts is not None:
            attempts = _share_of_attempts(chain, seen)
        outcome = with_caveats(chain, evaluation, trap)
        score = score_of(model, chain, outcome, seen, lambda: optimum)
        warn_of(score.caveats, "aliased")
        critic = None
        if not (seen.controller.has_memory or model.system.hidden):
            critic = critic_of(model, env, agent, convention, score.occupancy.sum(axis=-1))
        return Explanation(
            score=score,
            losses=account.losses,
            totals=account.totals,
            cause=account.largest_cause(trap),
            baseline=baseline,
            tokens_lost=tokens_lost(chain),
            optimal_tokens_lost=tokens_lost(optimal_chain),
            masked_attempts=attempts,
            discount=discount,
            discount_gap=_discount_gap(model, discount, horizon, optimum),
            trap=trap,
            critic=critic,
            unavoidable=unavoidable,
            _title=heading(model),
            _account=account,
            _optimal_policy=optimal_chain.policy,
        )


def largest_cause(model: Model, policy: object) -> str | None:
    """`Explanation.cause` alone. None also where the system has no relative values."""
    chain = Chain(model, tabulate(model, policy).controller)
    try:
        if model.system.hidden:
            account = account_for_hidden(model, chain, bounds_of(model))
        else:
            account = account_for(model, chain)
        return account.largest_cause(find_trap(chain, chain.evaluate_precisely()))
    except (SolverError, TooManyPairs):
        return None


def _optimal_policy(model: Model) -> Policy:
    """Without buckets, it draws among actions that tie in the Lagrangian, to meet the budgets."""
    if model.constrained:
        return solve_model(model).policy
    return policy_for(model, optimal_values(model).actions)._within(Mdp(model).reachable)


def _share_of_attempts(chain: Chain, seen: AgentTable) -> float:
    """The attempts are by row of a table that does not have the end of an episode."""
    rows = replace(seen.controller, probabilities=np.asarray(seen.attempts)[:, None])
    attempts = rows.on(chain.model.view).probabilities[chain.rows, 0]
    is_live = chain.model.view.is_shown.ravel()[chain.states]
    return min(float((attempts * is_live) @ chain.state_occupancy), 1.0)


def _discount_gap(
    model: Model, discount: float | None, horizon: int | None, optimum: float
) -> float | None:
    """None also where an episode's return, with no discount, may have no optimum; and with a
    hidden field, where no policy is known to be the discount's optimum."""
    episode = until_the_end(model)
    if discount is None or model.system.hidden or (discount == 1 and episode is not model):
        return None
    if discount == 1 and horizon is None:
        return 0.0
    policy = solve_model(discounted(episode, discount)).policy
    outcome = Chain(objective_of(model, None, horizon), policy, horizon).evaluate().outcome
    if model.constrained and overspend(model.system, outcome.rates, OVERSPEND):
        return math.inf
    _, gap = beside_optimum(outcome.cost, lambda: optimum)
    return gap
