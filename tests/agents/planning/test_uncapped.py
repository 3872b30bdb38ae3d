import json
import math

import capped
import gymnasium as gym
import pytest
from capped import made
from references import AOI, AOII, FLEET, TWO_RATE

from token_agents import SolverError, evaluate, solve_uncapped
from token_envs.env import TokenEnv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("env_id", "parameters", "cost"),
    [
        (AOII, {}, 6.079111),
        (TWO_RATE, {}, 3.610247),
        (AOI, {"alpha": 0.04}, 19.237650),
        (AOII, {"p_r": 0.8, "alpha": 0.05}, 8.114330),
        (AOI, {"alpha": 0.01, "b_max": None}, 63.002),
    ],
)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-7])
def test_the_reference_optima(env_id, parameters, cost, tolerance):
    best = solve_uncapped(gym.make(env_id, **parameters), tolerance=tolerance)
    assert cost * (1 - tolerance) - 1e-6 <= best.cost <= cost + 1e-6
    assert evaluate(gym.make(env_id, **best.parameters), best.policy).gap < 1e-7


@pytest.mark.parametrize(
    ("system", "grow", "cost"),
    [
        (capped.named_aoi, "cap", 63.002),
        (capped.least_energy, "cap", 0.147186),
        (capped.outages, "cap", 10.4057),
        (capped.two_ages, ["first", "second"], 15.0149),
        (capped.walk, "cap", 4 / 3),
    ],
)
def test_a_users_own_system(system, grow, cost):
    assert solve_uncapped(made(system), grow).cost == pytest.approx(cost, rel=1.1e-4)


def test_a_cost_without_bound():
    with pytest.raises(SolverError, match=r"without bound.*48\.89\d* at cap=40") as caught:
        solve_uncapped(made(capped.plant), "cap")
    costs = caught.value.costs
    assert len(costs) > 1
    assert list(costs) == sorted(costs)
    assert caught.value.upper_bound == math.inf


def test_the_size_limit_comes_first():
    with pytest.raises(SolverError, match="at cap=40") as caught:
        solve_uncapped(made(limited), "cap")
    assert len(caught.value.costs) == 2
    assert caught.value.lower_bound < 10.4057 < caught.value.upper_bound + 1e-3


def limited(cap=40):
    return capped.outages(cap if cap < 100 else 10**9)


def test_the_time_limit_is_for_all_the_solves():
    with pytest.raises(SolverError, match="time limit"):
        solve_uncapped(made(capped.outages), "cap", time_limit=1e-4)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (lambda: gym.make(AOII), {"grow": "cap"}, "delta_max"),
        (lambda: gym.make(AOII), {"grow": "alpha"}, "alpha"),
        (lambda: gym.make(AOII), {"grow": []}, "one or more"),
        (lambda: gym.make(AOII), {"grow": "n_states"}, "does not raise the cap on age"),
        (lambda: gym.make(AOII), {"tolerance": 0}, "tolerance"),
        (lambda: made(capped.two_ages), {"grow": "first"}, "does not raise the cap on age2"),
        (lambda: TokenEnv(capped.named_aoi()), {}, "no parameter to grow"),
        (lambda: gym.make(FLEET), {}, "fleet"),
    ],
)
def test_refusals(env, options, message):
    with pytest.raises(ValueError, match=message):
        solve_uncapped(env(), **options)


def test_the_command(cli):
    code, out, _ = cli("solve", AOII, "--uncapped", "--tolerance", 1e-7, "--json")
    data = json.loads(out)
    assert (code, data["cost"], data["caveats"]) == (0, pytest.approx(6.079111, abs=1e-6), [])
    assert data["parameters"]["delta_max"] > 30
    assert "no bound" not in cli("solve", AOII, "--uncapped", "--discount", 0.9)[1]
    made(capped.plant)
    code, _, error = cli("solve", "Capped-plant-v0", "--grow", "cap")
    assert code != 0
    assert "without bound" in error
