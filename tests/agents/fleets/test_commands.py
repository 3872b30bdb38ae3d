import csv
import json

import gymnasium as gym
import pytest
from fleets import TINY, fleet, schedule_cost
from references import FLEET
from sb3_contrib import MaskablePPO
from support import rounded

from token_agents import BenchmarkResults, FleetPolicy, benchmark, compare, solve

SMALL = "--set", f"sensors={json.dumps(TINY)}"


@pytest.fixture(autouse=True)
def short_samples(monkeypatch):
    monkeypatch.setattr("token_agents.fleets.scoring.simulation.USUAL_WORK", 1)
    monkeypatch.setattr("token_agents.fleets.scoring.simulation.USUAL_WIDTH", 1)


def test_solving_a_thousand_sensors(cli, tmp_path):
    settings = "--set", "n_sensors=1000", "--set", "channels=100"
    code, out, _ = cli(
        "solve", FLEET, *settings, "--save", tmp_path / "p.json", "--plot", tmp_path / "p.png"
    )
    assert code == 0
    assert "10.636455" in out
    assert "gap to the bound" in out
    assert FleetPolicy.load(tmp_path / "p.json").layout.sensors.size == 1000
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_a_small_fleet_is_solved_exactly(cli):
    found = json.loads(cli("solve", FLEET, *SMALL, "--json")[1])
    assert found["cost"] == rounded(solve(fleet()).cost)
    assert found["cost"] > found["relaxed_bound"]
    sampled = json.loads(cli("solve", FLEET, *SMALL, "--json", "--method", "relaxed")[1])
    assert sampled["interval"][1] > found["cost"]


@pytest.mark.slow
def test_comparing_says_what_the_gaps_are_to(cli):
    code, out, _ = cli("compare", FLEET, *SMALL, "--steps", 100, "--learner", "model_based")
    assert code == 0
    assert "Costs and gaps are exact" in out
    large = compare(gym.make(FLEET), [])
    gaps = {row.name: row.gap for row in large.rows}
    assert "gap to bound" in str(large)
    assert 0 == gaps["relaxed bound"] < gaps["index"] < gaps["oldest_first"] < gaps["random"]


def first_sensor(env, checkpoints, seed):
    return lambda observation: 1


def plain_ppo(env, checkpoints, seed):
    return MaskablePPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=seed).learn(64)


@pytest.mark.slow
def test_a_benchmark_keeps_exact_gaps_and_bounds_apart(tmp_path):
    tasks = {"small": fleet(), "large": gym.make(FLEET, n_sensors=5)}
    results = benchmark(tmp_path, [first_sensor, plain_ppo], tasks, seeds=1, steps=100, jobs=1)
    assert results.failures == []
    assert BenchmarkResults.load(tmp_path).cells == results.cells
    with (tmp_path / "results.csv").open() as file:
        rows = {(row["task"], row["agent"]): row for row in csv.DictReader(file)}
    small, large = (rows[task, "first_sensor"] for task in tasks)
    assert float(small["cost"]) == pytest.approx(schedule_cost(fleet(), lambda observation: 1))
    assert (small["gap_to"], large["gap_to"], large["optimum"]) == ("optimum", "bound", "")
    assert float(large["gap"]) == pytest.approx(
        float(large["cost"]) / float(large["lower_bound"]) - 1
    )
    assert "bound" in (tmp_path / "summary.md").read_text()


def test_overspending_is_fined_in_the_second_suite(tmp_path):
    def always(env, checkpoints, seed):
        return lambda observation: 1

    results = benchmark(tmp_path, [always], ["aoii-no-buckets"], seeds=1, steps=100, jobs=1)
    (row,) = results.rows
    assert row["overspend"] == pytest.approx(9)
    assert row["cost"] < row["optimum"]
    assert 0 < row["gap"] < 100
