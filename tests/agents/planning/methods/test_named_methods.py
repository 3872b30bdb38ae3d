"""Each named method gives its own answer. In these tests, handing over to "auto" is an error."""

import gymnasium as gym
import numpy as np
import pytest
from oracles import multichain_optimum
from references import AOI, AOII, HARQ, POWER, TWO_RATE, VAOI
from shapes import env_of

from token_agents import solve, solve_constrained
from token_agents.planning.constrained import solver as constrained
from token_agents.planning.fast import auto
from token_agents.planning.markov.certificate import Guess
from token_agents.planning.methods import textbook

SETTINGS = [
    *[(env_id, {}) for env_id in (AOII, AOI, VAOI, TWO_RATE, HARQ, POWER)],
    (AOII, {"alpha": 0.3, "p_r": 0.9, "refill": "steady", "b_max": 3}),
    (AOI, {"alpha": 0.25, "p_s": 1, "refill": "steady", "delta_max": 15}),
    (VAOI, {"alpha": 0.5, "p_s": 1, "b_max": 17}),  # HiGHS's own dual values reach 1e10
    (POWER, {"alpha": 0.83}),  # its simplex method breaks an inequality
    (VAOI, {"alpha": 0.05, "p_g": 0.8, "b_max": 8}),
    (TWO_RATE, {"q": 0.7, "alpha_min": 0.3, "alpha_max": 0.15, "b_max": 3}),
]


@pytest.fixture(autouse=True)
def no_fast_planner(monkeypatch):
    monkeypatch.delattr(auto.FastPlanner, "plan")


@pytest.mark.parametrize(("env_id", "parameters"), SETTINGS)
def test_with_buckets(env_id, parameters):
    env = gym.make(env_id, **parameters)
    solutions = {method: solve(env, method) for method in ("rvia", "policy_iteration", "lp")}
    expected = multichain_optimum(env, connected=True)
    for method, best in solutions.items():
        assert (best.method, best.cost) == (method, pytest.approx(expected, abs=1e-6))
        assert best.cost - best.lower_bound < 1e-7
        if env_id not in (HARQ, POWER):
            assert best.policy.thresholds.exact.all()


@pytest.mark.parametrize(("env_id", "parameters"), SETTINGS)
def test_without_buckets(env_id, parameters, monkeypatch):
    env = gym.make(env_id, **parameters | {"b_max": None})
    expected = pytest.approx(multichain_optimum(env, connected=True), abs=1e-6)
    for method in ("rvia", "policy_iteration"):
        assert solve_constrained(env, method).cost == expected

    monkeypatch.delattr(constrained, "column_generation")
    monkeypatch.delattr(textbook, "policy_iteration")
    papers = "triangle_bisection" if env_id == TWO_RATE else "threshold"
    assert solve_constrained(env, papers).cost == expected
    monkeypatch.delattr(textbook, "rvia")
    assert solve_constrained(env, "lp").cost == expected


@pytest.mark.parametrize("method", ["rvia", "policy_iteration"])
def test_the_certificate_refuses_a_wrong_policy_and_does_not_mend_it(method, monkeypatch):
    def nearly(*arguments):
        policy, values, _ = real(*arguments)
        policy[12, 2] ^= 1
        return Guess(policy, values)

    real = getattr(textbook, method)
    monkeypatch.setattr(textbook, method, nearly)
    with pytest.raises(RuntimeWarning, match="could not certify"):
        solve(gym.make(AOII), method)


@pytest.mark.parametrize("method", ["rvia", "policy_iteration", "lp"])
def test_auto_finishes_where_a_method_cannot_and_says_so(method, monkeypatch):
    monkeypatch.undo()
    two_traps = np.array([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]])
    with pytest.warns(RuntimeWarning, match=f'"{method}" could not finish, so "auto"') as caught:
        best = solve(env_of([two_traps] * 2, [0, 1, 5]), method)
    assert (best.method, best.cost) == ("auto", pytest.approx(3))
    assert caught[0].filename == __file__
