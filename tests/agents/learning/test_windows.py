"""Learners that act on their last few observations, and see no more than those."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from hidden import BURSTY, LOSSY

from token_agents import Controller, Policy, benchmark, evaluate, solve, train
from token_agents.planning.partial import solver
from token_envs import System
from token_envs.env import TokenEnv

pytestmark = pytest.mark.filterwarnings("ignore:the optimum lies", "ignore:.*spends")
SMALL = {"alpha": 0.3, "b_max": 2, "delta_max": 12}


def echo(**options):
    """The right action is the bit that was shown two slots ago."""
    system = System(
        fields={"older": range(2), "old": range(2), "bit": range(2)},
        transition=lambda state, action: {(state.old, state.bit, bit): 0.5 for bit in (0, 1)},
        cost=lambda state, action: 1 + (action != state.older),
        start=(0, 0, 0),
        budgets=[],
        hidden=["older", "old"],
    )
    return TokenEnv(system, **options)


@pytest.mark.parametrize("name", ["q_learning", "ppo"])
def test_a_window_that_is_long_enough_finds_what_a_shorter_one_cannot(name, tmp_path):
    if name == "ppo":
        pytest.importorskip("sb3_contrib")
    env = echo(observation="scaled")
    agent = train(name, env, 16_000, window=3)
    score = evaluate(env, agent)
    assert isinstance(agent, Controller)
    assert score.gap < 0.02

    agent.save(tmp_path / "agent.json")
    for same in (Controller.load(tmp_path / "agent.json"), pickle.loads(pickle.dumps(agent))):
        assert evaluate(env, same).cost == pytest.approx(score.cost)
    assert evaluate(env, Controller(agent.step)).cost == pytest.approx(score.cost)


@pytest.mark.parametrize("name", ["q_learning", "model_based", "psrl", "ucrl2"])
def test_no_learner_sees_a_hidden_field(name):
    env = echo()
    policy = train(name, env, 1500)
    assert isinstance(policy, Policy)
    assert evaluate(env, policy).cost == pytest.approx(1.5)


@pytest.mark.parametrize("name", ["q_learning", pytest.param("ppo", marks=pytest.mark.slow)])
def test_it_keeps_a_budget_and_repeats_through_resets(name):
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(LOSSY, **SMALL | {"b_max": None}))
    solve(env, max_beliefs=1)
    first, second = (evaluate(env, train(name, env, 8000, window=3)) for _ in range(2))
    assert first.cost == second.cost
    assert first.rates[0] == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize("name", ["q_learning", "ppo"])
def test_it_has_a_controller_before_it_has_met_any_window(name):
    if name == "ppo":
        pytest.importorskip("sb3_contrib")
    agent = train(name, gym.make(LOSSY, b_max=None), 1, window=2)
    assert agent([0, 0]) in (0, 1)


@pytest.mark.parametrize("window", [0, 1.5, 65])
def test_a_bad_window(window):
    with pytest.raises(ValueError, match="window must be an integer from 1 to 64"):
        train("q_learning", echo(), 10, window=window)


def test_a_benchmark_finds_a_tasks_bounds_once(tmp_path, monkeypatch):
    solved = []
    solve_hidden = solver.solve_hidden
    monkeypatch.setattr(solver, "solve_hidden", lambda *a: solved.append(1) or solve_hidden(*a))

    def windowed(env, checkpoints, seed):
        return train("q_learning", env, checkpoints[-1], seed, window=2)

    def drawing(env, checkpoints, seed):
        rng = np.random.default_rng(seed)
        return lambda observation: int(rng.random() < 0.5)

    monkeypatch.setattr("token_agents.benchmarking.tasks.SAMPLED_SLOTS", 100)
    monkeypatch.setattr("token_agents.benchmarking.tasks.WARMUP", 10)
    monkeypatch.setattr("token_agents.benchmarking.report.write_report", lambda *_: None)
    for _ in range(2):
        tasks = {"bursty": gym.make(BURSTY, **SMALL)}
        results = benchmark(tmp_path, [windowed, drawing], tasks, seeds=2, steps=200, jobs=1)
    assert (len(solved), len(results.reused), results.failures) == (1, 4, [])
    references = results.references["bursty"]
    assert references["full_view"] < references["lower_bound"] <= references["upper_bound"]
    for row in results.rows:
        assert row["gap"] == pytest.approx(row["cost"] / references["lower_bound"] - 1)
        assert (row["gap_to"], row["regret"]) == ("bound", None)


@pytest.mark.slow
def test_the_suite_of_hidden_tasks(tmp_path):
    results = benchmark(tmp_path, ["q_learning"], suite="hidden-v1", seeds=2, steps=1000, jobs=2)
    assert (len(results.references), results.failures) == (4, [])
    assert "The optimum of lossy-ack is from 8.70" in (tmp_path / "summary.md").read_text("utf-8")
