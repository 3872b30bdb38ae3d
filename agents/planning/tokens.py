"""Solve the problem with buckets, which is an ordinary MDP."""

from token_envs import checks
from token_envs.model import Model

from .algebra.mdp import Mdp
from .outcome import occupation, summarise
from .paths import algebra_for, warm_start
from .policy_iteration import policy_iteration
from .solution import Solution, as_policy, certify

METHODS = ("auto", "policy_iteration", "rvia", "lp")


def token_solution(model: Model, method: str = "auto", **cap: int) -> Solution:
    method = checks.choice("method", method, METHODS).replace("auto", "policy_iteration")
    mdp = Mdp(model)
    algebra, objective = algebra_for(mdp), None
    if method == "rvia":
        from .rvia import rvia

        plan = rvia(mdp, None, **cap)
    elif method == "lp":
        from .linear_program import linear_program

        # The program leaves the action open in states that it hardly visits, and its bound is
        # only as good as its tolerances. Policy improvement settles both.
        objective, chances, _ = linear_program(mdp)
        plan = policy_iteration(algebra, ~(chances < 0.5), None, **cap)
    else:
        plan = policy_iteration(algebra, warm_start(algebra), None, **cap)

    chances = plan.policy.astype(float)
    outcome = summarise(model.system, occupation(algebra, chances))
    if objective is not None:
        certify(outcome.cost, objective, method)
    bound = certify(outcome.cost, plan.lower_bound, method)
    return Solution(
        **vars(outcome), policy=as_policy(mdp, chances), lower_bound=bound, method=method
    )
