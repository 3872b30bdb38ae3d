"""The planners on systems that they have never heard of."""

import json
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import AOI, AOII, HARQ, POWER, TWO_RATE, VAOI
from support import ROOT, may_fall_back, naive_cost, rounded, successors

from token_agents import (
    baseline,
    evaluate,
    explain,
    simulate,
    solve,
    solve_constrained,
    to_matrices,
    train,
    write_storm,
)
from token_agents.planning.markov import matrices
from token_envs import Budget, System
from token_envs.env import TokenEnv

METHODS = ("policy_iteration", "rvia", "lp")


def random_env(seed, budgets, refill):
    """Sparse, with no age, and with budgets that overlap. State 0 is always within reach."""
    draw = np.random.default_rng(seed)
    size = int(draw.integers(2, 7))
    rows = draw.random((2, size, size)) * (draw.random((2, size, size)) < 0.4)
    rows[:, :, 0] += 0.1
    applies = draw.random((budgets, size)) < 0.7
    applies[:, 0] = True
    system = System(
        fields={"x": range(size)},
        transition=rows / rows.sum(axis=2, keepdims=True),
        cost=draw.uniform(0, 10, (size, 2)) * [1, 0.4],
        start=0,
        budgets=[Budget(draw.choice([0.2, 0.25, 1 / 3, 0.5]), where) for where in applies],
        can_update=draw.random(size) < 0.9,
    )
    return TokenEnv(system, b_max=draw.integers(1, 3, budgets).tolist(), refill=refill)


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from(["random", "steady"]))
def test_random_systems(seed, budgets, refill):
    env = random_env(seed, budgets, refill)
    best = solve(env)
    costs = [solve(env, method).cost for method in METHODS]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrices, "LARGE", 0)
        costs.append(solve(env).cost)
    assert costs == pytest.approx([best.cost] * 4, abs=1e-7)

    methods = ["lp", *[["threshold"], ["triangle_bisection"], []][budgets - 1]]
    bounds = [solve_constrained(env, method).cost for method in methods]
    bounds.append(solve(env.model.resized(None), "rvia").cost)
    assert max(bounds) - min(bounds) < 1e-6
    assert best.cost >= bounds[0] - 1e-7

    low, high = simulate(env, best.policy, 3000, 40, seed, confidence=0.9999).interval
    assert low - 1e-9 <= best.cost <= high + 1e-9


@pytest.mark.parametrize(("loss", "threshold"), [(0.2, 12), (0.0, 5), (0.5, 7)])
def test_lossy_aoi_matches_its_closed_form(loss, threshold):
    m = threshold * (1 - loss) + loss
    age = (m**2 + loss) / (2 * (1 - loss) * m) + 1 / 2
    env = gym.make(AOI, p_s=1 - loss, alpha=1 / m, b_max=None)
    score = evaluate(env, lambda observation: observation[0] >= threshold)
    assert (score.cost, *score.rates, score.optimum) == pytest.approx((age, 1 / m, age), abs=1e-8)


@pytest.mark.parametrize("env_id", [AOII, AOI, VAOI, TWO_RATE])
def test_every_solver_on_the_periodic_chains_of_steady_refill(env_id):
    rate = {"alpha_min" if env_id == TWO_RATE else "alpha": 0.25}
    env = gym.make(env_id, refill="steady", b_max=2, delta_max=7, **rate)
    for policy in (solve(env).policy, baseline("greedy", env)):
        expected = naive_cost(env.unwrapped.model, policy.table)
        assert evaluate(env, policy).cost == pytest.approx(expected, abs=1e-8)
    assert np.ptp([solve(env, method).cost for method in METHODS]) < 1e-7


def rooms(doors):
    """Rooms 1 and 2 have no way out, and cost 1 and 5."""
    return System(
        fields={"room": range(3)},
        transition=lambda state, _: doors if state.room == 0 else {state.room: 1},
        cost=[0, 1, 5],
        start=0,
        budgets=[Budget(0.5)],
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("b_max", [2, None])
@may_fall_back
def test_an_optimum_that_depends_on_the_start(method, b_max):
    assert solve(TokenEnv(rooms({2: 1}), b_max=b_max), method).cost == pytest.approx(5)
    assert solve(TokenEnv(rooms({1: 0.5, 2: 0.5}), b_max=b_max), method).cost == pytest.approx(3)


def test_a_gap_is_given_with_several_closed_classes():
    score = evaluate(TokenEnv(rooms({1: 0.5, 2: 0.5})), lambda _: 0)
    assert (score.cost, score.gap) == pytest.approx((3, 0))


def test_an_optimum_that_no_stationary_policy_reaches():
    """Half the time in each mode is best, and changing mode costs extra."""
    modes = System(
        fields={"busy": range(2)},
        transition=lambda _, update: {update: 1},
        cost=[[1, 3], [3, 0]],
        start=0,
        budgets=[Budget(0.5)],
    )
    with pytest.warns(RuntimeWarning, match="no stationary policy is exactly optimal"):
        assert solve_constrained(TokenEnv(modes)).cost == pytest.approx(0.5, abs=1e-6)


def test_no_budgets():
    free = System(
        fields={"age": range(2)},
        transition=lambda _, a: {1 - a: 1},
        cost=[1, 2],
        start=0,
        budgets=[],
    )
    assert [solve(TokenEnv(free)).cost, solve_constrained(TokenEnv(free)).cost] == rounded([1, 1])
    assert simulate(TokenEnv(free), lambda _: 1, 10, 2).cost == rounded(1)


def test_matrices_are_the_model():
    env = random_env(5, 2, "random")
    exported = to_matrices(env)
    states = [tuple(observation) for observation in exported.observations.tolist()]
    for action, matrix in enumerate(exported.transitions):
        for state, row in enumerate(matrix.toarray()):
            expected, cost = successors(env.model, states[state], action)
            assert {states[to]: row[to] for to in np.flatnonzero(row)} == pytest.approx(expected)
            assert exported.costs[state, action] == cost
    assert states[exported.start.argmax()] == tuple(env.reset(seed=0)[0])


@pytest.mark.parametrize(
    "env",
    [
        gym.make(HARQ),
        gym.make(POWER, alpha=1.5),
        gym.make(TWO_RATE),
        gym.make(AOII, refill="steady"),
        random_env(1, 3, "random"),
    ],
)
def test_storm_agrees(env, tmp_path):
    stormpy = pytest.importorskip("stormpy")
    write_storm(env, tmp_path / "model.drn")
    model = stormpy.build_model_from_drn(str(tmp_path / "model.drn"))
    result = stormpy.model_checking(model, stormpy.parse_properties('R{"cost"}min=? [LRA]')[0])
    assert result.get_value(model.initial_states[0]) == pytest.approx(solve(env).cost, abs=1e-5)


def test_the_command_line_reaches_a_users_module(cli, tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "age_penalty.py", tmp_path / "mine.py")
    (tmp_path / "broken.py").write_text("print('noise')\nundefined")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    _, out, _ = cli(
        "solve", "mine:PenalisedAoI-v0", "--set", "power=1", "--json", "--storm", "m.drn"
    )
    assert json.loads(out)["cost"] == pytest.approx(7.913387, abs=1e-6)
    assert "@nr_states\n361\n" in (tmp_path / "m.drn").read_text()
    code, out, err = cli("solve", "broken:Id-v0")
    assert (code, out) == (2, "")
    assert "NameError" in err
    assert "broken.py, line 2" in err


def test_the_rate_used_is_reported(cli):
    _, out, _ = cli("solve", AOII, "--set", "alpha=0.0137", "--set", "refill=steady")
    assert "steady refill at 1/73, rounded down from 0.0137" in out


def test_storm_is_given_costs_that_are_not_negative(tmp_path):
    rng = np.random.default_rng(0)
    moves, cost = rng.dirichlet(np.ones(5), (2, 5)), rng.normal(size=(5, 2))
    system = System(
        fields={"x": range(5)}, transition=moves, cost=cost, start=0, budgets=[Budget(0.3)]
    )
    env = TokenEnv(system, b_max=3)
    with pytest.warns(RuntimeWarning, match=f"negative.*add {cost.min()}"):
        write_storm(env, tmp_path / "model.drn")
    stormpy = pytest.importorskip("stormpy")
    model = stormpy.build_model_from_drn(str(tmp_path / "model.drn"))
    result = stormpy.model_checking(model, stormpy.parse_properties('R{"shifted"}min=? [LRA]')[0])
    assert result.get_value(model.initial_states[0]) + cost.min() == pytest.approx(
        solve(env).cost, abs=1e-5
    )


@pytest.mark.parametrize(("size", "b_max"), [(4, 2), (4, None), (40, 100)])
def test_memory_follows_a_fields_range_and_not_its_values(size, b_max):
    def costs(low):
        system = System(
            fields={"age": range(low, low + size)},
            transition=lambda s, send: {low if send else min(s.age + 1, low + size - 1): 1},
            cost=lambda s, send: s.age - low,
            start=low,
            budgets=[Budget(0.5)],
        )
        env = TokenEnv(system, b_max=b_max)
        best = solve(env)
        learned = [train(name, env, 300) for name in ("model_based", "q_learning")]
        scores = [explain(env, policy).score for policy in learned]
        return [result.cost for result in (best, simulate(env, best, 100, 2), *scores)]

    assert costs(10**12) == pytest.approx(costs(0))
