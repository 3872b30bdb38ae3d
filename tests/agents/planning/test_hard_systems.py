"""Traps, odd units, steep costs, rare events and scarce tokens."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from oracles import decimal_optimum, multichain_optimum, trap_env, trap_system
from references import AOI, AOII, TWO_RATE, VAOI
from support import may_fall_back

from token_agents import SolverError, evaluate, solve, solve_constrained
from token_agents.planning.markov import matrices
from token_envs import Budget, System
from token_envs.env import TokenEnv


def blocks(quick, slow, size=20):
    """Seeds, in blocks."""
    return [
        pytest.param(range(at, at + size), marks=[pytest.mark.slow] * (at >= quick), id=str(at))
        for at in range(0, slow, size)
    ]


@pytest.mark.parametrize("seeds", blocks(60, 100))
@may_fall_back
def test_traps_against_the_multichain_program(seeds):
    for env in map(trap_env, seeds):
        expected = pytest.approx(multichain_optimum(env), abs=1e-6)
        for method in ("policy_iteration", "rvia", "lp"):
            best = solve(env, method)
            assert (best.cost, best.lower_bound) == (expected, expected)
        assert evaluate(env, best.policy).cost == expected
        assert evaluate(env, lambda _: 0).optimum == expected
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(matrices, "LARGE", 0)
            assert solve(env).cost == expected


@pytest.mark.parametrize("seeds", blocks(40, 300))
def test_traps_without_buckets(seeds):
    """Where it takes a choice made once, no stationary policy will do, but the optimum is known."""
    for seed in seeds:
        env = TokenEnv(trap_system(seed), b_max=None)
        expected = multichain_optimum(env)
        assert evaluate(env, lambda _: 0).optimum == pytest.approx(expected, abs=1e-6)
        try:
            with warnings.catch_warnings(action="ignore"):
                bound = solve_constrained(env).cost
        except SolverError as error:
            if "no stationary policy was found" not in str(error):
                raise
            bound = error.lower_bound
        assert bound == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seeds", blocks(20, 200))
def test_rare_events_against_long_arithmetic(seeds):
    for seed in seeds:
        env = trap_env(seed, rare=1e-9)
        if env.layout.size <= 50:
            assert solve(env).cost == pytest.approx(decimal_optimum(env), abs=1e-6)


UNITS = [(1e-12, 0), (1e-3, 0), (1e9, 0), (1, 1e6), (1, -1e6), (1e6, 1e9)]


@pytest.mark.parametrize(("unit", "offset"), UNITS)
def test_traps_in_any_unit(unit, offset):
    for seed in range(15):
        cost = solve(trap_env(seed, unit=unit, offset=offset)).cost
        assert (cost - offset) / unit == pytest.approx(solve(trap_env(seed)).cost, abs=1e-7)


def penalised(penalty, cap, rates=(0.2,), b_max=5, success=0.8):
    """The age of information. A second budget covers the odd ages."""

    def transition(state, update):
        return [(1, update * success), (min(state.age + 1, cap), 1 - update * success)]

    system = System(
        fields={"age": range(1, cap + 1)},
        transition=transition,
        cost=lambda state, _: penalty(state.age),
        start=1,
        budgets=[Budget(r, lambda s, i=i: i == 0 or s.age % 2 == 1) for i, r in enumerate(rates)],
    )
    return TokenEnv(system, b_max=b_max)


@pytest.mark.parametrize(("unit", "offset"), UNITS)
@pytest.mark.parametrize(
    ("method", "rates"),
    [("threshold", [0.2]), ("lp", [0.2, 0.1]), ("triangle_bisection", [0.2, 0.1])],
)
def test_constrained_solvers_in_any_unit(method, rates, unit, offset):
    expected = multichain_optimum(penalised(float, 20, rates, None), connected=True)
    best = solve_constrained(penalised(lambda age: offset + unit * age, 20, rates), method)
    assert (best.cost - offset) / unit == pytest.approx(expected, abs=1e-6)


STEEP = [(lambda age: age**3, 500), (lambda age: np.exp(age / 2), 60)]


@pytest.mark.parametrize(("penalty", "cap"), STEEP)
@may_fall_back
def test_steep_penalties(penalty, cap):
    # Over a perfect channel, a rate of 1/5 is best spent on every fifth slot.
    even = np.mean([penalty(age) for age in range(1, 6)])
    for method, rates in (("threshold", [0.2]), ("lp", [0.2]), ("triangle_bisection", [0.2, 1])):
        env = penalised(penalty, cap, rates, success=1)
        assert solve_constrained(env, method).cost == pytest.approx(even, abs=1e-6)
    for b_max in (1, 5, 60):
        env = penalised(penalty, cap, b_max=b_max)
        best = solve(env)
        assert evaluate(env, best.policy).cost == pytest.approx(best.cost, rel=1e-8)
        assert best.cost - best.lower_bound <= max(1e-6, 1e-9 * best.cost)


def test_an_exponential_penalty_against_long_arithmetic():
    env = penalised(*STEEP[1], b_max=1)
    assert solve(env).cost == pytest.approx(decimal_optimum(env), rel=1e-9)


@pytest.mark.parametrize(
    ("env_id", "parameters"),
    [
        (AOI, {"alpha": 0.002, "b_max": 300, "delta_max": 30}),
        (VAOI, {"alpha": 0.002, "p_s": 0.05, "p_g": 0.05, "b_max": 400, "delta_max": 60}),
        (AOII, {"alpha": 0.0137, "p_s": 0.1, "p_r": 0.999, "b_max": 10, "refill": "steady"}),
        (TWO_RATE, {"alpha_min": 0.108, "alpha_max": 0.00226, "q": 0.473, "b_max": 38}),
        (AOI, {"alpha": 0.0042, "p_s": 0.153, "b_max": 386, "delta_max": 16}),  # rounding cycles
        (
            TWO_RATE,
            {"alpha_min": 0.832, "alpha_max": 0.00721, "q": 0.0296, "b_max": 46, "delta_max": 19},
        ),
    ],
)
def test_scarce_tokens_stay_on_the_fast_path(env_id, parameters, monkeypatch):
    env = gym.make(env_id, **{"delta_max": 14} | parameters)
    bound = solve_constrained(env).cost
    monkeypatch.delattr("token_agents.planning.fast.auto.EndComponents")
    best = solve(env)
    assert bound - 1e-6 <= best.lower_bound <= best.cost <= best.lower_bound + 1e-6
    assert evaluate(env, best.policy).cost == pytest.approx(best.cost, abs=1e-6)
