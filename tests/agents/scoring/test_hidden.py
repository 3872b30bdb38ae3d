"""Agents are scored against the bounds, and what has no meaning there is refused."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from classics import tiger
from gymnasium.wrappers import TransformObservation
from hidden import BURSTY, LOSSY, drawn, small_controllers
from references import AOI, AOII

import token_agents
from token_agents import Controller, baseline, compare, evaluate, explain, simulate, solve, sweep
from token_agents.scoring.evaluation import gaps_between

pytestmark = pytest.mark.filterwarnings("ignore:the optimum lies", "ignore:the controller spends")
TRUTH = 3.703721  # of the bursty channel


@pytest.fixture(scope="module")
def bursty():
    """With loose bounds, so that the two ends of a bracket differ."""
    env = gym.make(BURSTY)
    return env, solve(env, tolerance=0.05)


def test_a_score_is_exact_and_its_bounds_hold_the_true_gap(bursty):
    env, best = bursty
    score = evaluate(env, lambda observation: observation[1] >= 3)
    same = evaluate(gym.make(BURSTY, hidden=[]), lambda observation: observation[1] >= 3)
    assert score.cost == pytest.approx(same.cost)
    assert same.gap_bounds == (same.gap, same.gap)
    low, high = score.gap_bounds
    assert 0 < low < score.cost / TRUTH - 1 < high == score.gap
    assert (score.optimum, [each.kind for each in score.caveats]) == (best.lower_bound, ["bounds"])
    assert score.occupancy.shape == (6, 60, 2, 2)
    assert score.distribution("good").mean == pytest.approx(0.8)
    assert score.policy.thresholds[1, 0] == 3
    assert evaluate(env, best).gap_bounds[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("discount", [None, 0.7])
def test_a_controller_scores_as_a_naive_chain_does(discount):
    system = drawn(3, n_shown=1)
    costs, _ = small_controllers(system, discount=discount or 1.0)
    env = system.env()
    alternating = Controller(lambda node, observation: (node, 1 - node))
    # In the enumeration, node 0 has its choice (0, 1), and node 1 its choice (1, 0).
    assert evaluate(env, alternating, discount=discount).cost == pytest.approx(costs[4 * 1 + 2])
    by_last_action = evaluate(env, lambda observation: 1 - observation[-1], discount=discount)
    assert by_last_action.cost == pytest.approx(costs[4 * 3 + 0])


@pytest.mark.parametrize("b_max", [2, None])
@pytest.mark.parametrize("name", ["greedy", "random", "uniform"])
def test_a_baseline_needs_no_field(name, b_max):
    blind, full = (
        gym.make(AOI, alpha=0.4, delta_max=8, b_max=b_max, hidden=h) for h in ("age", [])
    )
    solve(blind, max_beliefs=1)
    scores = [evaluate(env, baseline(name, env)) for env in (blind, full)]
    assert scores[0].cost == pytest.approx(scores[1].cost)
    assert scores[0].feasible or scores[0].gap_bounds == (math.inf, math.inf)


def test_own_controllers_are_read_through_wrappers_and_a_users_is_saved(bursty, tmp_path):
    env, best = bursty
    one_hot = gym.wrappers.FlattenObservation(env)
    assert evaluate(one_hot, best).cost == pytest.approx(best.cost)
    patient = Controller(lambda wait, seen: (not wait, 3 if seen[2] and seen[1] > 1 else 0))
    patient.save(tmp_path / "patient.json", env)
    loaded = Controller.load(tmp_path / "patient.json", env)
    assert evaluate(env, loaded).cost == pytest.approx(evaluate(env, patient).cost)


def test_over_a_horizon_the_bounds_hold_the_known_optimum():
    """With three slots it is best to listen twice, and then to open if both agree."""
    listening = evaluate(tiger(), lambda observation: 0, horizon=3)
    truth = -(-2 + 0.85**2 * 10 - 0.15**2 * 100 - 2 * 0.85 * 0.15) / 3
    assert listening.episode_return == pytest.approx(-3)
    assert listening.optimum <= truth + 1e-9
    low, high = listening.gap_bounds
    assert low - 1e-9 <= (1 - truth) / abs(truth) <= high + 1e-9


@pytest.mark.parametrize(
    ("cost", "lower", "upper"), [(5, 2, 3), (2.5, 2, 3), (-1, -4, -2), (3, -4, -2), (3, -1, 2)]
)
def test_the_bracket_is_right_for_costs_of_either_sign(cost, lower, upper):
    optima = np.linspace(lower, min(upper, cost), 1001)
    gaps = (cost - optima) / abs(optima)
    low, high = gaps_between(cost, lower, upper)
    assert low == pytest.approx(gaps.min())
    assert high == (math.inf if lower < 0 < upper else pytest.approx(gaps.max()))


def test_an_agent_that_reads_the_hidden_field_is_told_on():
    env = tiger()
    peeking = TransformObservation(env, lambda _: np.array([env.position[0] // 9, 0]), None)
    with pytest.warns(RuntimeWarning, match="reads a hidden field"):
        assert evaluate(peeking, lambda observation: 2 - observation[0]).cost == pytest.approx(-10)
    with pytest.raises(ValueError, match="reads a hidden field"):
        explain(peeking, lambda observation: 2 - observation[0])


def test_a_wrapper_that_hides_a_field_is_pointed_to_hidden(bursty):
    def without_age(env):
        return TransformObservation(env, lambda observation: observation[:1], None)

    with pytest.warns(RuntimeWarning, match=r"pass hidden=\[...\] to gym.make"):
        evaluate(without_age(gym.make(AOII)), lambda observation: 1)
    env, _ = bursty
    for stack, kinds in [(without_age, {"aliased"}), (gym.wrappers.FlattenObservation, set())]:
        assert {each.kind for each in evaluate(stack(env), lambda _: 1).caveats} == {
            "bounds",
            *kinds,
        }


def test_a_simulation_gives_the_same_bracket_within_its_interval(bursty):
    env, _ = bursty
    exact = evaluate(env, baseline("greedy", env))
    sampled = simulate(env, baseline("greedy", env), slots=4000, runs=50)
    assert sampled.gap_interval[0] < exact.gap_bounds[0] < exact.gap < sampled.gap_interval[1]
    assert sampled.gap_bounds == pytest.approx(exact.gap_bounds, abs=0.02)
    assert np.ptp(sampled.gap_bounds) == pytest.approx(np.ptp(exact.gap_bounds), rel=0.05)
    assert "bounds" in [each.kind for each in sampled.caveats]


def test_explain_keeps_apart_what_no_agent_could_avoid(bursty):
    env, best = bursty
    why = explain(env, baseline("greedy", env))
    assert why.unavoidable[0] < TRUTH - best.full_view < why.unavoidable[1]
    assert sum(why.totals.values()) == pytest.approx(why.score.cost - best.lower_bound)
    assert 0 <= why.totals["unproved"] <= best.cost - best.lower_bound + 1e-9
    assert (why.cause, why.baseline) == ("sends too soon", "greedy")
    assert list(why.mistakes(1)[0].state) == ["tokens", "age", "last_action"]
    assert "Not seeing good costs any agent" in str(why)
    assert why.plot().axes

    blameless = explain(env, best)
    assert (blameless.cause, blameless.mistakes()) == (None, [])
    assert explain(gym.make(AOII), lambda _: 1).unavoidable == (0, 0)


def test_a_wrong_door_is_no_mistake_where_nothing_told_the_doors_apart():
    """It listens once and opens. Its mistake is to open then, and not the door that it picks."""
    why = explain(tiger(), lambda observation: [0, 2, 1][observation[0]])
    assert {(each.action, each.best) for each in why.mistakes()} == {
        ("left", "listen"),
        ("right", "listen"),
    }
    assert why.totals["wrong_update"] + why.totals["forgetting"] == pytest.approx(0, abs=1e-6)


def test_an_agent_with_no_memory_is_told_what_that_costs():
    why = explain(tiger(), lambda observation: 0)
    assert why.cause == "forgets"
    assert why.totals["forgetting"] == pytest.approx(1 + 1.083789, abs=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        token_agents.hardness,
        token_agents.whittle_indices,
        token_agents.smallest_bucket,
        token_agents.to_matrices,
        token_agents.RecordRegret,
        lambda env: token_agents.write_storm(env, "never.drn"),
        lambda env: explain(env, lambda _: 0, horizon=5),
    ],
)
def test_what_needs_the_full_view_is_refused(call):
    with pytest.raises(ValueError, match=r"needs every field to be seen.* hides age: \w"):
        call(gym.make(LOSSY))


def test_nor_has_a_controller_thresholds_or_values(bursty):
    env, best = bursty
    with pytest.raises(ValueError, match="acts on its memory"):
        _ = best.policy.thresholds
    with pytest.raises(ValueError, match="no table by observation"):
        _ = best.values
    with pytest.raises(ValueError, match="depends on good, which is hidden"):
        _ = evaluate(env, lambda _: 1).values


def test_tables_of_results_measure_to_the_bound(cli, tmp_path):
    small = {"b_max": 2, "delta_max": 12}
    comparison = compare(gym.make(BURSTY, **small), ["q_learning"], steps=2000)
    assert comparison.gap_to == "bound"
    assert min(row.gap for row in comparison.rows if "no buckets" not in row.name) >= 0
    assert "The full view costs" in str(comparison)
    swept = sweep(
        gym.make(BURSTY, **small), {"p_fail": [0.05]}, policies=["optimal", "greedy"], jobs=1
    )
    rows = {row.name: row for row in comparison.rows}
    assert [row["gap"] for row in swept.rows] == pytest.approx(
        [rows["best controller"].gap, rows["greedy"].gap]
    )

    settings = ["--set", "b_max=2", "--set", "delta_max=12"]
    code, text, _ = cli("solve", BURSTY, *settings, "--max-nodes", 1, "--plot", tmp_path / "a.png")
    assert (code, "full view" in text, "next node" in text) == (0, True, True)
    code, text, _ = cli(
        "solve", AOI, *settings, "--set", "hidden=age", "--tolerance", 0.005, "--json"
    )
    data = json.loads(text)
    assert data["full_view"] < data["lower_bound"] <= data["cost"] <= 1.005 * data["lower_bound"]


def test_the_jax_oracle_takes_a_table_by_observation():
    jax = pytest.importorskip("jax")
    from token_agents.jax import oracle
    from token_envs.jax import make

    env, params = make(BURSTY, b_max=1, delta_max=6)
    exact = oracle(env)
    table = exact.masks / exact.masks.sum(axis=1, keepdims=True)
    assert exact.cost(table) == pytest.approx(evaluate(env, lambda _: 0.5).cost)
    observation, state = env.reset(jax.random.key(0), params)
    observation, state, *_ = env.step(jax.random.key(1), state, 0, params)
    assert np.array_equal(exact.observations[exact.index(state)], observation)
    with pytest.raises(ValueError, match="needs every field"):
        _ = exact.advantages
