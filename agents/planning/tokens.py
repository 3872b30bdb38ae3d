"""Solve the problem with buckets, which is an ordinary MDP."""

import math
from dataclasses import replace

import numpy as np

from token_envs.arrays import Actions
from token_envs.model import Model

from ..policies.limits import check_size
from ..support.deadlines import check_deadline
from .fallback import by_method_or_auto
from .fast.auto import Planner
from .fast.long_run import long_run
from .fast.need import Need
from .fast.selection import WORTH_ITERATING
from .fast.textbook import TextbookPlanner, certified_backup
from .fast.warm_start import warm_start
from .markov.certificate import certify
from .markov.costs import Costs
from .markov.linear_solver import LinearSolver
from .markov.mdp import Mdp
from .markov.plan import Plan
from .markov.sizes import is_large
from .methods import linear_program
from .methods.progress import Progress
from .monitor import SolveMonitor
from .outcome import Outcome, occupation, outcome_from_bounds, summarise
from .solution import Solution, as_policy

METHODS = ("auto", "policy_iteration", "rvia", "lp")
AUTO_NAME = "policy_iteration"  # the family of methods that "auto" belongs to
RATE_ACCURACY = 1e-7


def token_solution(
    model: Model,
    method: str = "auto",
    limit: int | None = None,
    monitor: SolveMonitor | None = None,
    floor: float = -math.inf,
) -> Solution:
    """The certified optimum, in at most `limit` iterations. `floor` is a known lower bound."""
    if method == "lp":
        check_size(model.layout.size, linear_program.MAX_STATES, "the linear program")
    mdp = Mdp(model)

    def report(lower: float, upper: float, policy: Actions | None) -> None:
        if monitor is not None:
            monitor.offer(lower, upper, None if policy is None else lambda: as_policy(mdp, policy))

    def solve_by(chosen: str) -> Solution:
        progress = Progress(limit, report if monitor else None)
        structured = None
        if chosen == "auto":
            guess = warm_start(mdp)
            planner = Planner.of(mdp)
            plan = planner.plan(mdp.cost, guess, progress, floor)
            structured = planner.structured
        elif chosen == "lp":
            answer = linear_program.linear_program(mdp.explicit, mdp.cost).guess
            plan = Plan.of(answer.policy, certified_backup(mdp.explicit, Costs(mdp.cost), answer))
        else:
            plan = TextbookPlanner(mdp, chosen).plan(mdp.cost, None, progress)

        outcome = _outcome_of(mdp, plan, structured)
        report(plan.lower_bound, outcome.cost, plan.policy)
        name = AUTO_NAME if method == "auto" else chosen
        lower_bound = certify(outcome.cost, plan.lower_bound, name)
        check_deadline()
        policy = as_policy(mdp, plan.policy)
        solution = Solution(**vars(outcome), policy=policy, lower_bound=lower_bound, method=name)
        return solution._on(model, policy.table)

    return by_method_or_auto(solve_by, method)


def _outcome_of(mdp: Mdp, plan: Plan, structured: LinearSolver | None) -> Outcome:
    """The averages of a plan's policy, which owe nothing to the method that found it."""
    outcome = outcome_from_bounds(mdp, plan)
    if outcome is not None:
        return outcome

    probabilities = mdp.probabilities(plan.policy)
    need = Need(RATE_ACCURACY, np.abs(plan.own_costs - plan.lower_bound), plan.tolerance / 100)
    shares = long_run(mdp, probabilities, need, structured)
    outcome = summarise(mdp.model.system, occupation(shares, probabilities))
    if mdp.size >= WORTH_ITERATING or is_large(mdp.size):  # the shares may be from iteration
        outcome = replace(outcome, cost=plan.cost(shares))
    return outcome
