"""The fast solvers are used, and everything works without them."""

import json

import pytest
from support import python

from token_agents.planning.dispatcher import solvers
from token_agents.planning.fast.auto import FastSolvers

PROGRAM = """
import json, sys
if {without_fast}:
    sys.modules["token_agents.planning.fast"] = None
import gymnasium as gym, token_envs
from token_agents import baseline, evaluate, explain, solve, solve_constrained, solve_relaxed

env = gym.make("TokenTwoRateAoI-v0", b_max=3, delta_max=15)
fleet = gym.make("TokenFleet-v0", sensors=[dict(id="TokenAoI-v0", b_max=1, delta_max=5, count=2)])
score = evaluate(env, baseline("greedy", env))
print(json.dumps([
    *(solve(env, method).cost for method in ("auto", "rvia", "policy_iteration", "lp")),
    *(solve_constrained(env, method).cost for method in ("auto", "triangle_bisection", "lp")),
    score.gap, score.values.max(), solve(env).values.max(),
    explain(env, lambda observation: observation[2] > 5).totals["waiting"],
    solve(fleet).cost, solve_relaxed(fleet).lower_bound,
    evaluate(fleet, baseline("round_robin", fleet)).cost,
]))
assert ("token_agents.planning.fast.auto" in sys.modules) != {without_fast}
"""


def test_the_fast_solvers_are_used():
    assert isinstance(solvers, FastSolvers)


def test_the_answers_are_the_same_without_them():
    plain, fast = (json.loads(python(PROGRAM.format(without_fast=each))) for each in (True, False))
    assert plain == pytest.approx(fast, abs=1e-6)
