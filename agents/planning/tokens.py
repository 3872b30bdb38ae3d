"""Solve the problem with buckets, which is an ordinary MDP."""

from dataclasses import replace
from typing import Any

import numpy as np

from token_envs.arrays import Actions
from token_envs.model import Model

from .fast.selection import algebra_for, suits_sweeps, warm_start
from .fast.sweeps import Need, Sweeps
from .markov.bellman import Start, last
from .markov.direct import DirectSolver
from .markov.mdp import Mdp
from .methods.search import planner_for, search
from .monitor import SolveMonitor
from .outcome import long_run, occupation, summarise
from .solution import Solution, as_policy, certify

METHODS = ("auto", "policy_iteration", "rvia", "lp")


def token_solution(
    model: Model,
    method: str = "auto",
    limit: int | None = None,
    monitor: SolveMonitor | None = None,
    floor: float = -np.inf,
) -> Solution:
    method, mdp = method.replace("auto", "policy_iteration"), Mdp(model)

    def report(low: float, high: float, policy: Actions | None) -> None:
        if monitor:
            monitor.offer(low, high, None if policy is None else lambda: as_policy(mdp, policy))

    start = warm_start(mdp) if method == "policy_iteration" else None
    if method == "lp":
        from .methods.linear_program import linear_program

        # The program leaves the action open in states that it hardly visits, and its objective is
        # no bound. Policy improvement settles both.
        found = linear_program(mdp)[0]
        start = Start(last(mdp.choices & ~(found < found.max(axis=0))))
    algebra: Any = DirectSolver(mdp.matrix, mdp.choices) if method == "rvia" else algebra_for(mdp)
    plan = search(
        mdp,
        algebra,
        mdp.cost,
        start,
        planner=planner_for(method),
        limit=limit,
        report=report,
        floor=floor,
    )

    chances = mdp.chances(plan.policy)
    sweeps = algebra if isinstance(algebra, Sweeps) else None
    need = Need(1e-7, abs(plan.levelled - plan.lower_bound), plan.tolerance / 100)
    shares = long_run(mdp, chances, sweeps, need)
    outcome = summarise(model.system, occupation(shares, chances))
    if suits_sweeps(mdp):
        outcome = replace(outcome, cost=plan.cost(shares))
    report(plan.lower_bound, outcome.cost, plan.policy)
    bound = certify(outcome.cost, plan.lower_bound, method)
    policy = as_policy(mdp, plan.policy)
    solution = Solution(**vars(outcome), policy=policy, lower_bound=bound, method=method)
    return solution._on(model, policy.table)
