"""Whatever a release stored still opens, whole. Each sample was written by that release."""

import json
import shutil

import gymnasium as gym
import numpy as np
import own_agents
import pytest
from gymnasium.envs.registration import EnvSpec
from references import AOII, FLEET, POWER, SENSORS, TWO_RATE
from support import DATA

from token_agents import BenchmarkResults, Policy, benchmark, evaluate, export_c
from token_agents.benchmarking import report
from token_agents.benchmarking.suite import SUITES, TASKS

SPECS = json.loads((DATA / "specs.json").read_text())


@pytest.mark.parametrize("name", SPECS)
def test_a_stored_spec_gives_the_same_episode(name):
    stored = SPECS[name]
    env = gym.make(EnvSpec.from_json(json.dumps(stored["spec"])))
    env.reset(seed=0)
    steps = [env.step(int(t % 3 == 2)) for t in range(len(stored["rewards"]))]
    last = steps[-1][0]
    last = last if isinstance(last, dict) else {"": last}
    assert [step[1] for step in steps] == stored["rewards"]
    assert {key: value.tolist() for key, value in last.items()} == stored["last"]


@pytest.mark.parametrize("path", sorted(DATA.glob("*policy_v1.json")), ids=lambda path: path.stem)
def test_a_policy_opens_whole(path):
    stored, policy = json.loads(path.read_text()), Policy.load(path)
    assert policy.origin == stored["origin"]
    assert [[n, r[0], r[-1]] for n, r in policy.layout.fields.items()] == stored["fields"]
    table = np.repeat(stored["table"]["values"], stored["table"]["counts"])
    assert np.array_equal(policy.table.ravel(), table)


@pytest.mark.parametrize(
    ("name", "env_id", "parameters", "cost"),
    [
        ("policy_v1", AOII, {}, 5.968154),
        ("randomised_policy_v1", TWO_RATE, {"b_max": None}, 3.39872),
        ("policy_v2", POWER, {}, 3.746139),
        ("table_policy_v3", FLEET, {"sensors": SENSORS[:2]}, 3.228656),
        ("index_policy_v3", FLEET, {"sensors": SENSORS[:2], "channels": 2}, 3.089009),
    ],
)
def test_a_policy_keeps_its_cost(name, env_id, parameters, cost):
    score = evaluate(gym.make(env_id, **parameters), Policy.load(DATA / f"{name}.json"))
    assert (score.cost, score.feasible) == (pytest.approx(cost, abs=1e-6), True)


@pytest.mark.parametrize(
    ("name", "line"),
    [("fitted_policy_v1", "0.5, 1.5, 2.5"), ("text_policy_v1", "#define RULE_LEVEL_SHUT 1u")],
)
def test_a_fitted_policy_still_exports(name, line, tmp_path):
    export_c(Policy.load(DATA / f"{name}.json"), tmp_path / "rule.h")
    assert line in (tmp_path / "rule.h").read_text()


def test_a_fitted_policy_still_acts():
    policy = Policy.load(DATA / "fitted_policy_v1.json")
    assert [policy([0, 15]), policy([30, 15])] == [0, 1]


@pytest.mark.parametrize(("version", "taken"), [(1, None), (2, 0)])
def test_a_finished_benchmark_is_not_run_again(tmp_path, monkeypatch, version, taken):
    monkeypatch.setattr(report, "write_report", lambda *_: None)
    shutil.copytree(DATA / f"benchmark_v{version}", tmp_path / "old")
    stored = BenchmarkResults.load(tmp_path / "old")
    assert [row["cost"] for row in stored.rows] == pytest.approx([7.535079] * 2, abs=1e-6)
    assert [row["taken"] for row in stored.rows] == [taken] * 2
    resumed = benchmark(tmp_path / "old", ["greedy"], ["aoii"], seeds=2, steps=100, jobs=1)
    assert resumed.cells == stored.cells


def test_an_unfinished_benchmark_resumes(tmp_path):
    """Of its six runs, one failed and two never finished."""
    shutil.copytree(DATA / "unfinished_benchmark_v1", tmp_path / "old")
    stored = BenchmarkResults.load(tmp_path / "old")
    assert (len(stored.cells), len(stored.failures)) == (4, 1)
    agents = ["model_based", own_agents.guesser, "own_agents:stalling"]
    resumed = benchmark(tmp_path / "old", agents, ["aoii"], seeds=2, steps=200, jobs=1)
    assert (len(resumed.rows), resumed.failures) == (12, [])
    assert all(cell in resumed.cells for cell in stored.cells if not cell["error"])
    assert (tmp_path / "old" / "results.csv").read_text().count("\n") == 13


def test_the_released_suite_has_not_changed():
    released = json.loads((DATA / "freshness-v1.json").read_text())
    now = {name: gym.make(i, **p).unwrapped.model.parameters for name, (i, p) in TASKS.items()}
    assert now == released


def test_the_second_suite_has_not_changed():
    now = {
        name: gym.make(i, **p).unwrapped.model for name, (i, p) in SUITES["freshness-v2"].items()
    }
    released = json.loads((DATA / "freshness-v2.json").read_text())
    assert json.loads(json.dumps({name: m.parameters for name, m in now.items()})) == released
