"""The cap bias, against reference values and against the same policy under a far higher cap."""

import math
import warnings

import capped
import gymnasium as gym
import pytest
from capped import aged, kinds, made
from hypothesis import given
from hypothesis import strategies as st
from references import AOI, AOII, HARQ, POWER, TWO_RATE, VAOI

from token_agents import Controller, SolverError, baseline, evaluate, solve, solve_constrained
from token_agents.planning.dispatcher import solvers
from token_envs import Budget, System
from token_envs.env import TokenEnv

pytestmark = pytest.mark.filterwarnings("ignore:the optimal policy spends")


@pytest.mark.parametrize(
    ("env_id", "parameters", "bias"),
    [
        (AOII, {}, 0.115376),
        (TWO_RATE, {}, 0.001575),
        (AOI, {"alpha": 0.04}, 0.761678),
        (AOII, {"p_r": 0.8, "alpha": 0.05}, 0.569001),
        (AOI, {"alpha": 0.01, "b_max": None}, 173.712),
    ],
)
def test_the_reference_biases(env_id, parameters, bias):
    env = gym.make(env_id, **parameters)
    best = solve(env)
    assert best.cap_bias == pytest.approx(bias, abs=1e-6, rel=1e-6)
    assert evaluate(env, best.policy).cap_bias == pytest.approx(best.cap_bias)


COSTS = {
    "linear": lambda age, u: 2 * age + u,
    "square": lambda age, u: age**2,
    "cubic": lambda age, u: age**3 / 7 - age * (1 + u),
    "geometric": lambda age, u: 1.05**age,
    "converging": lambda age, u: 1 - 0.9**age,
}
OBJECTIVES = [{}, {"discount": 0.97}, {"horizon": 60}]


@given(
    cost=st.sampled_from(list(COSTS.values())),
    objective=st.sampled_from(OBJECTIVES),
    b_max=st.sampled_from([None, 2]),
    cap=st.integers(8, 14),
    chance=st.floats(0.6, 1),
)
def test_it_is_what_the_policy_costs_more_under_a_far_higher_cap(
    cost, objective, b_max, cap, chance
):
    def score(cap):
        env = TokenEnv(aged(cap, cost, [Budget(0.6)], p=0.5), b_max=b_max)
        return evaluate(env, lambda o: chance * (o[-1] >= 5), **objective)

    low, high = score(cap), score(250)
    assert low.cap_bias == pytest.approx(high.cost - low.cost, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("env_id", [AOI, AOII, HARQ, POWER, TWO_RATE, VAOI])
@pytest.mark.parametrize("name", ["greedy", "uniform"])
def test_so_it_is_on_every_built_in_system(env_id, name):
    low, high = (gym.make(env_id, delta_max=cap, b_max=3) for cap in (8, 400))
    low, high = (evaluate(env, baseline(name, env)) for env in (low, high))
    assert low.cap_bias == pytest.approx(high.cost - low.cost, rel=1e-5)


def test_and_for_an_agent_with_memory():
    periodic = Controller(lambda slot, observation: (slot == 9, (slot + 1) % 10))
    score = evaluate(gym.make(AOI, b_max=None, delta_max=7), periodic)
    assert score.cost + score.cap_bias == pytest.approx(8)


def test_two_ages_add_up():
    low, high = (made(capped.two_ages, first=cap, second=5 * cap) for cap in (3, 60))
    low, high = (evaluate(env, lambda o: [0, 0.3, 0.7]) for env in (low, high))
    assert low.cap_bias == pytest.approx(high.cost - low.cost, rel=1e-5)
    assert low.at_caps == pytest.approx({"age1": 0.73**2, "age2": 0.93**14})


def test_an_unstable_plant_has_no_bound():
    with pytest.warns(RuntimeWarning, match="no bound"):
        best = solve(made(capped.plant))
    assert (best.cap_bias, best.at_cap < 1e-5) == (math.inf, True)
    assert solve(made(capped.plant, a=1.1)).cap_bias < 0.1


@pytest.mark.parametrize(
    ("system", "uncapped"),
    [(capped.named_aoi, 63.002), (capped.outages, 10.4057), (capped.two_ages, 15.0149)],
)
def test_the_uncapped_optimum_lies_within_the_bias_and_solve_warns(system, uncapped):
    with pytest.warns(RuntimeWarning, match="cap") as seen:
        best = solve(made(system))
    assert best.cost < uncapped <= best.cost + best.cap_bias + 1e-3
    assert [str(warning.message) for warning in seen] == list(best.caveats)


def test_a_budget_that_the_cap_hides():
    with pytest.warns(RuntimeWarning, match="miss it by"):
        best = solve(made(capped.least_energy))
    table = best.policy.table
    high = evaluate(made(capped.least_energy, cap=1500), lambda o: table[min(o[0], 15) - 1])
    assert (best.cap_bias, best.at_caps) == (0, pytest.approx({"age": 0.6}))
    assert f"would spend {high.rates[0]:.4g} of budget" in best.caveats[0]


@pytest.mark.parametrize("cost", [lambda age, u: math.log(age), lambda age, u: age**1.5])
def test_where_the_growth_cannot_be_told_the_time_is_the_caveat(cost):
    best = solve(TokenEnv(aged(12, cost, [Budget(0.2)]), b_max=3))
    assert (best.cap_bias, kinds(best)) == (None, ["cap"])
    assert f"{100 * best.at_cap:.3g}% of its time" in best.caveats[0]


def test_a_walk_comes_back_from_its_cap_so_its_bias_is_unknown():
    assert evaluate(made(capped.walk, cap=4), lambda o: 0.1).cap_bias is None


def test_an_optimum_that_rests_at_the_cap_warns_however_little_that_hides():
    system = aged(30, lambda age, u: 1 - 0.5**age + 100 * u)
    with pytest.warns(RuntimeWarning, match="for ever"):
        assert solve(TokenEnv(system)).cap_bias < 1e-6


@pytest.mark.parametrize("env_id", [AOI, AOII, HARQ, POWER, TWO_RATE, VAOI])
def test_no_id_warns_at_its_defaults(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        best = solve(gym.make(env_id))
    assert kinds(best) == (["cap"] if best.cap_bias > 0.01 * best.cost else [])
    assert bool(best.caveats) == (env_id == AOII)


def test_a_real_limit_has_no_bias():
    best = solve_constrained(TokenEnv(aged(9, COSTS["linear"], [Budget(0.05)], capped=())))
    assert (best.at_cap > 0.5, best.at_caps, best.cap_bias, best.caveats) == (True, {}, 0, ())


def test_a_product_of_two_ages_is_not_taken_for_a_sum():
    product = capped.two_ages(8, 8, cost=lambda s, action: s.age1 * s.age2)
    assert evaluate(TokenEnv(product), lambda o: [0.5, 0.1, 0.4]).cap_bias is None


@pytest.mark.parametrize("cost", COSTS.values(), ids=COSTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_charge_on_the_next_age(cost, objective):
    def score(cap):
        system = aged(cap, lambda age, u: (1 - 0.5 * u) * cost(min(age + 1, cap), u), p=0.5)
        return evaluate(TokenEnv(system), lambda o: 0.8 * (o[0] >= 5), **objective)

    low, high = score(10), score(250)
    assert low.cap_bias == pytest.approx(high.cost - low.cost, rel=1e-5)


def test_a_cost_that_has_levelled_off_is_not_held_down():
    assert aged(12, lambda age, u: age > 10).capped == aged(12, lambda age, u: age > 6).capped == ()


@pytest.mark.parametrize("cap", [40, 100])
def test_a_steep_cost_of_unknown_growth_warns_however_seldom_the_cap_is_met(cap):
    system = aged(cap, lambda age, u: age * 1.6**age)
    with pytest.warns(RuntimeWarning, match="cannot tell"):
        assert solve(TokenEnv(system)).at_cap < 1e-5


def test_a_cost_that_the_bounds_give_is_not_lost_with_the_time_at_the_caps(monkeypatch):
    def too_much_work(*_):
        raise SolverError("too much work")

    cost = solve(made(capped.two_ages, first=60, second=60)).cost
    monkeypatch.setattr(type(solvers), "long_run", too_much_work)
    env = made(capped.two_ages, first=60, second=60)
    with pytest.warns(RuntimeWarning, match="too much work to find"):
        best = solve(env)
    for result in (best, evaluate(env, best)):
        assert (result.cost, result.cap_bias, kinds(result)) == (pytest.approx(cost), None, ["cap"])


def test_a_budget_that_never_applies():
    system = System(
        fields={"jobs": range(6), "other": range(2)},
        transition=lambda s, u: [((min(max(s.jobs + d, 0), 5), s.other), 0.5) for d in (-1, 1)],
        cost=lambda s, u: s.jobs,
        start=(0, 0),
        budgets=[Budget(9, applies=lambda s: s.other == 1, spends=lambda s, u: s.jobs)],
        capped=["jobs"],
    )
    assert kinds(evaluate(TokenEnv(system, b_max=None), lambda o: 0)) == ["cap"]
