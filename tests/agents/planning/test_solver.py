import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import AOII, REFERENCES, TWO_RATE
from support import make, paper_systems, rounded

from token_agents import SolverError, baseline, evaluate, solve, solve_constrained

METHODS = ("policy_iteration", "rvia", "lp")


@pytest.mark.parametrize(("env_id", "parameters", "name", "cost"), REFERENCES)
def test_reference_values(env_id, parameters, name, cost):
    env = gym.make(env_id, **parameters)
    if name == "optimal":
        small = env.unwrapped.layout.size < 2000
        for method in METHODS if small else ["auto"]:
            best = solve(env, method)
            assert best.cost == pytest.approx(cost, abs=1e-6)
            assert 0 <= best.cost - best.lower_bound <= 1e-6
    else:
        policy = (lambda o: o[1] > 0) if name == "greedy when age > 0" else baseline(name, env)
        assert evaluate(env, policy).cost == pytest.approx(cost, abs=1e-6)


def test_default_thresholds():
    thresholds = solve(gym.make(AOII)).policy.thresholds
    assert list(thresholds.values()) == [None, 16, 14, 12, 10, 4]
    assert str(thresholds).splitlines()[-1].split() == ["age", "-", "16", "14", "12", "10", "4"]


@pytest.mark.parametrize("method", METHODS)
def test_edge_values(method):
    def cost(env_id, **parameters):
        return solve(gym.make(env_id, **parameters), method).cost

    assert cost(TWO_RATE, alpha_min=1, alpha_max=1) == pytest.approx(1)
    assert cost(TWO_RATE, q=0, alpha_max=0.9) == pytest.approx(cost(TWO_RATE, q=1, alpha_max=0.1))
    assert cost(AOII, p_r=1) == rounded(0)
    # Always updating over a perfect channel leaves an age that is geometric with ratio 1/2.
    assert cost(AOII, alpha=1, p_s=1, b_max=1) == pytest.approx(1, abs=1e-6)


@given(paper_systems, st.integers(1, 6))
def test_optimal_policies_are_thresholds(system, b_max):
    assert solve(make(system, b_max=b_max)).policy.thresholds.exact.all()


@given(paper_systems)
def test_cost_falls_with_the_bucket_towards_the_bound(system):
    costs = [solve(make(system, b_max=b_max)).cost for b_max in (1, 2, 3, 7)]
    assert np.all(np.diff([*costs, solve_constrained(make(system)).cost]) <= 1e-7)


@pytest.mark.parametrize("method", ["policy_iteration", "rvia"])
def test_an_iteration_cap_is_reported(method):
    with pytest.raises(SolverError, match=r"did not converge in 2 iterations.*between"):
        solve(gym.make(AOII), method, max_iterations=2)


def test_refusals():
    with pytest.raises(ValueError, match=r"4,000,800,040 states.*12,000,000"):
        solve(gym.make(TWO_RATE, b_max=10_000))
    with pytest.raises(ValueError, match="limit for the linear program"):
        solve(gym.make(TWO_RATE, b_max=60), "lp")
    with pytest.raises(ValueError, match=r"unknown method 'vi'.*rvia"):
        solve(gym.make(AOII), "vi")
    with pytest.raises(ValueError, match="expected an environment"):
        solve(gym.make("CartPole-v1"))
