"""Whatever a release stored still opens, whole. Each sample was written by that release."""

import csv
import json
import re
import shutil

import capped
import gymnasium as gym
import numpy as np
import own_agents
import pytest
from gymnasium.envs.registration import EnvSpec
from references import AOII, FLEET, POWER, SENSORS, TWO_RATE
from support import DATA

from token_agents import BenchmarkResults, Policy, SendingRule, benchmark, evaluate, export_c, sweep
from token_agents.benchmarking import report
from token_agents.benchmarking.suite import SUITES, TASKS
from token_agents.experiments import reproduction

SECOND_RELEASE = DATA / "e0d89b7"
THIRD_RELEASE = DATA / "b65fd37"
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


@pytest.mark.parametrize(("version", "taken"), [(1, None), (2, 0), (3, 0)])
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
    with pytest.warns(RuntimeWarning, match="did not record their code"):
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


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("e0d89b7/policy_v1", 5.968154),
        ("e0d89b7/policy_v2", 4.947772),
        ("e0d89b7/table_policy_v3", 3.818899),
        ("e0d89b7/index_policy_v3", 3.819142),
        ("e0d89b7/random_policy_v3", 3.848920),
        ("e0d89b7/round_robin_policy_v3", 3.868671),
        ("b65fd37/policy_v1", 6.049301),
        ("b65fd37/policy_v2", 5.343967),
        ("b65fd37/table_policy_v3", 3.533078),
        ("b65fd37/index_policy_v3", 3.533078),
        ("b65fd37/random_policy_v3", 3.546305),
        ("b65fd37/round_robin_policy_v3", 3.555552),
    ],
)
def test_a_policy_is_saved_again_unchanged(name, cost, tmp_path):
    sample = DATA / f"{name}.json"
    policy = Policy.load(sample)
    policy.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == sample.read_text()
    env = gym.make(policy.origin["env_id"], **policy.origin["parameters"])
    assert evaluate(env, policy).cost == pytest.approx(cost, abs=1e-6)


def test_a_fitted_policy_of_the_third_release_is_saved_again_unchanged(tmp_path):
    sample = THIRD_RELEASE / "fitted_policy_v1.json"
    Policy.load(sample).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == sample.read_text()


def test_a_sender_goes_on_from_the_bytes_that_it_saved():
    sender = SendingRule.load(THIRD_RELEASE / "rule_v2.json").sender()
    sender.restore(bytes.fromhex((THIRD_RELEASE / "sender_state.hex").read_text()))
    readings = np.random.default_rng(0).normal(size=1000).cumsum()[100:160]
    assert [t for t, reading in enumerate(readings) if sender.step(reading)] == [
        0,
        14,
        20,
        33,
        40,
        50,
    ]


def test_the_built_in_learners_runs_are_kept_on_resuming(tmp_path, monkeypatch):
    """A learner that has really changed is warned of here. List it in the changelog then."""
    monkeypatch.setattr(report, "write_report", lambda *_: None)
    shutil.copytree(THIRD_RELEASE / "benchmark_v2", tmp_path / "old")
    stored = BenchmarkResults.load(tmp_path / "old")
    learners = ["model_based", "q_learning", "ppo"]
    with pytest.warns(RuntimeWarning, match="this learner has changed since") as warned:
        resumed = benchmark(
            tmp_path / "old", learners, ["aoii", "fleet-10"], seeds=1, steps=100, jobs=1
        )
    (message,) = (str(warning.message) for warning in warned)
    assert re.findall(r"run\(s\) of (\w+)", message) == ["model_based"]
    assert (len(stored.rows), resumed.cells) == (6, stored.cells)
    assert {(row["regret"], row["violation"]) for row in resumed.rows} == {(None, None)}


@pytest.mark.parametrize(
    "sample", [SECOND_RELEASE / "rule_v1.json", THIRD_RELEASE / "rule_v2.json"]
)
def test_a_rule_is_saved_again_unchanged(sample, tmp_path):
    SendingRule.load(sample).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(sample.read_text())


def test_a_benchmark_with_fines_and_a_fleet_gives_the_same_report(tmp_path):
    sample = SECOND_RELEASE / "benchmark_v2"
    shutil.copytree(sample, tmp_path / "old")
    tasks = ["harq", "aoii-no-buckets", "fleet-10"]
    benchmark(tmp_path / "old", ["greedy"], tasks, seeds=1, steps=100, jobs=1)
    for name in ("results.csv", "runs.csv", "summary.md", "summary.tex"):
        assert (tmp_path / "old" / name).read_text() == (sample / name).read_text()


def cells_of(path):
    """Every cell of a CSV file before its version, as a number where it is one."""

    def read(text):
        try:
            return float(text)
        except ValueError:
            return text

    with path.open(newline="") as file:
        rows = list(csv.reader(file))
    return [read(text) for row in rows for text in row[: rows[0].index("format_version")]]


def assert_same_table(path, sample, releases=(SECOND_RELEASE, THIRD_RELEASE)):
    for release in releases:
        assert cells_of(path) == pytest.approx(cells_of(release / sample), abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("release", "other"), [(SECOND_RELEASE, "greedy"), (THIRD_RELEASE, "uniform")]
)
def test_a_sweep_is_written_as_it_was(release, other, tmp_path):
    table = sweep(AOII, {"b_max": [2, None]}, policies=["optimal", other], jobs=1)
    table.save(tmp_path / "sweep.csv")
    assert_same_table(tmp_path / "sweep.csv", "sweep_v1.csv", [release])


def test_a_budgets_table_is_written_as_it_was(cli, tmp_path):
    options = ["--learner", "q_learning", "--steps", 10, "--seeds", 1, "--jobs", 1]
    cli("budgets", AOII, "--out", tmp_path, *options)
    assert_same_table(tmp_path / "budgets.csv", "budgets_v1.csv")


def test_figure_data_is_written_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduction, "FIGURES", reproduction.FIGURES[:1])
    reproduction.reproduce(tmp_path, slots=50, runs=3)
    assert_same_table(tmp_path / "figure1_aoii_alpha.csv", "figure_v1.csv")


def test_the_latest_formats_keep_their_caveats_and_their_negative_fields():
    (caveat,) = BenchmarkResults.load(DATA / "benchmark_v3").rows[0]["caveats"]
    assert (caveat.kind, "3.63%" in caveat) == ("cap", True)
    policy = Policy.load(DATA / "signed_policy_v1.json")
    assert evaluate(capped.made(capped.walk, cap=8, b_max=2), policy).gap == 0


@pytest.mark.parametrize("ending", ["csv", "json"])
def test_a_sweep_with_caveats_is_written_as_it_was(ending, tmp_path):
    def rounded_text(path):
        return re.sub(r"\d+\.\d{7,}", lambda number: f"{float(number[0]):.6f}", path.read_text())

    sweep(AOII, {"b_max": [2, None]}, jobs=1).save(tmp_path / f"sweep.{ending}")
    assert rounded_text(tmp_path / f"sweep.{ending}") == rounded_text(DATA / f"sweep_v2.{ending}")
