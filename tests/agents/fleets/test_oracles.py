import gymnasium as gym
import numpy as np
import pytest
from fleets import (
    POWERED,
    fleet,
    joint_tables,
    least_cost,
    random_fleet,
    schedule_cost,
    sensor_tables,
)
from hypothesis import given
from hypothesis import strategies as st
from references import AOI, FLEET, FLEETS, SENSORS
from scipy.linalg import block_diag

from token_agents import baseline, evaluate, simulate, solve, solve_constrained, solve_relaxed


@pytest.mark.parametrize(("parameters", "optimum", "bound"), FLEETS)
def test_reference_values(parameters, optimum, bound):
    env = gym.make(FLEET, **parameters)
    assert solve_relaxed(env).lower_bound == pytest.approx(bound, abs=1e-6)
    if optimum:
        best = solve(env)
        assert (best.cost, best.lower_bound) == pytest.approx((optimum, optimum), abs=1e-6)


def check_against_programs(seed):
    env = random_fleet(seed)
    best, relaxed, layout = solve(env), solve_relaxed(env), env.unwrapped.layout
    assert best.cost == pytest.approx(least_cost(*joint_tables(env)[1:4]), abs=1e-6)
    for policy in (best.policy, relaxed.policy):
        assert evaluate(env, policy).cost == pytest.approx(schedule_cost(env, policy), abs=1e-6)

    moves, costs, starts = zip(*map(sensor_tables, env.unwrapped.model.kinds), strict=True)
    shares = layout.counts / layout.sensors.size
    costs = np.hstack([weight * own for weight, own in zip(layout.weights, costs, strict=True)])
    start = np.hstack([share * own for share, own in zip(shares, starts, strict=True)])
    moves = [block_diag(*(own[action] for own in moves)) for action in (0, 1)]
    limit = np.repeat([0, 1], start.size), layout.channels / layout.sensors.size
    assert relaxed.lower_bound == pytest.approx(least_cost(moves, costs, start, *limit), abs=1e-6)
    assert relaxed.lower_bound <= best.cost + 1e-9


@given(st.integers(0, 10_000))
def test_random_fleets_agree_with_linear_programs(seed):
    check_against_programs(seed)


@pytest.mark.slow
def test_many_more_random_fleets():
    for seed in range(500):
        check_against_programs(seed)


@pytest.mark.parametrize(
    ("links", "optimum", "whittle"), [((1, 1), 22, 22), ((0.9, 0.5), 36.2506, 36.4702)]
)
def test_a_linear_and_a_square_cost(links, optimum, whittle):
    sensors = [{"weight": 13, "p_s": links[0]}, {"power": 2, "p_s": links[1]}]
    env = fleet([{"id": POWERED, **sensor} for sensor in sensors])
    score = evaluate(env, baseline("whittle", env))
    assert (2 * score.optimum, 2 * score.cost) == pytest.approx((optimum, whittle), abs=1e-4)


def test_with_a_channel_each_the_sensors_are_alone():
    alone = [
        sensor.get("weight", 1)
        * solve(gym.make(**{k: v for k, v in sensor.items() if k != "weight"})).cost
        for sensor in SENSORS
    ]
    relaxed = solve_relaxed(fleet(SENSORS, 3))
    assert (relaxed.price, relaxed.lower_bound) == (0, pytest.approx(np.mean(alone), abs=1e-6))


def test_the_price_of_equal_sensors_is_the_multiplier_of_one():
    relaxed = solve_relaxed(fleet([{"id": AOI, "alpha": 1, "b_max": None, "count": 100}], 7))
    one = solve_constrained(gym.make(AOI, alpha=0.07))
    assert (relaxed.lower_bound, relaxed.price) == pytest.approx((one.cost, *one.multipliers))


def test_the_index_policy_nears_the_bound():
    env = gym.make(FLEET, n_sensors=300, channels=30)
    found = simulate(env, solve_relaxed(env).policy, slots=2000)
    assert found.lower_bound < found.interval[0] < found.interval[1] < 1.01 * found.lower_bound


@pytest.mark.parametrize("size", [10, 100_000])
def test_a_large_fleet_is_refused_with_advice(size):
    env = gym.make(FLEET, n_sensors=size)
    for call in (lambda: solve(env), lambda: evaluate(env, lambda observation: 0)):
        with pytest.raises(ValueError, match=r"solve_relaxed.*simulate"):
            call()


@pytest.mark.parametrize("channels", [4, 40])
def test_many_kinds_take_a_quicker_route_to_the_same_bound(channels, monkeypatch):
    rng = np.random.default_rng(0)
    ids = ["TokenAoI-v0", "TokenAoII-v0", "TokenVAoI-v0"]
    sensors = [
        {"id": ids[k % 3], "p_s": rng.uniform(0.3, 1), "alpha": rng.uniform(0.1, 0.4), "b_max": 2}
        for k in range(40)
    ]
    env = gym.make("TokenFleet-v0", sensors=sensors, channels=channels)
    plain = solve_relaxed(env)
    monkeypatch.setattr("token_agents.fleets.planning.relaxed.MANY_KINDS", 20)
    quick = solve_relaxed(env)
    assert quick.lower_bound == pytest.approx(plain.lower_bound, abs=1e-6)
    assert quick.price == pytest.approx(plain.price, rel=1e-3)
    for found, expected in zip(quick.policy.indices, plain.policy.indices, strict=True):
        assert found == pytest.approx(expected, rel=1e-3, abs=1e-2, nan_ok=True)
