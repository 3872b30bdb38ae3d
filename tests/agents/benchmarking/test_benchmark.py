import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import own_agents
import pytest
from references import AOII
from support import ROOT, rounded

from token_agents import BenchmarkResults, benchmark, evaluate

SMALL = {"tasks": ["aoii"], "seeds": 3, "steps": 500}


def test_outputs_and_a_failing_agent(cli, tmp_path):
    agents = "own_agents:guesser,own_agents:raising,own_agents:lazy,greedy"
    arguments = ["--task", "aoii", "--agent", agents, "--seeds", 3, "--steps", 500, "--jobs", 1]
    code, out, _ = cli("benchmark", "--out", tmp_path, *arguments)
    assert code == 1
    assert "own_agents:raising failed in 3 run(s): RuntimeError: =out of luck" in out
    assert "no policy for the checkpoint at 200 steps" in out
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    first = next(own_agents.guesser(None, [100], 0))
    assert float(rows[0]["gap"]) == rounded(evaluate(gym.make(AOII), first).gap)
    assert [row["steps"] for row in rows] == ["100", "200", "500"] * 3 + ["100"] * 3 + ["500"] * 3
    assert r"| aoii | 5.9682 \[1\] | 26.25% \[1\] |" in (tmp_path / "summary.md").read_text()
    assert f"numpy {np.__version__}" in (tmp_path / "summary.md").read_text()
    assert all((tmp_path / name).stat().st_size > 5000 for name in ("curves.png", "iqm.pdf"))


def test_names_stay_text(tmp_path):
    name = r"=1+1|<b>\input{x}$_%"
    benchmark(tmp_path, {name: "greedy"}, {"../$task^": gym.make(AOII)}, seeds=1, steps=1, jobs=1)
    assert f"'{name}" in (tmp_path / "results.csv").read_text()
    assert r"=1+1\|\<b\>\\input{x}\$\_%" in (tmp_path / "summary.md").read_text()
    assert r"\textbackslash{}input\{x\}\$\_\%" in (tmp_path / "summary.tex").read_text()


@pytest.mark.slow
def test_any_number_of_workers_and_a_dask_cluster_agree(tmp_path, no_report):
    distributed = pytest.importorskip("distributed")
    agents = ["q_learning", "model_based", own_agents.guesser]
    alone = benchmark(tmp_path / "1", agents, **SMALL, jobs=1).rows
    assert len(alone) == 27
    assert benchmark(tmp_path / "2", agents, **SMALL, jobs=2).rows == alone

    def elsewhere(env, checkpoints, seed):
        distributed.get_worker()  # raises unless it runs on the cluster
        return lambda _: 1

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        results = benchmark(
            tmp_path / "3", [*agents, elsewhere], **SMALL, scheduler=cluster.scheduler_address
        )
    assert (results.rows[:27], results.failures) == (alone, [])


@pytest.mark.slow
def test_a_dying_process_does_not_sink_the_rest(tmp_path, no_report):
    results = benchmark(tmp_path, [own_agents.dying, "greedy"], ["aoii"], seeds=1, jobs=2)
    assert [(cell["agent"], cell["error"]) for cell in results.cells] == [
        ("dying", "the worker process died"),
        ("greedy", None),
    ]
    assert [point["steps"] for point in results.cells[0]["curve"]] == [100]


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_results(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = ["benchmark", "--agent", "own_agents:stalling", "--task", "aoii", "--seeds", "4"]
    arguments += ["--steps", "500", "--jobs", "1", "--out"]
    Path("stall").touch()
    command = [
        sys.executable,
        "-c",
        "from token_agents.cli import main; main()",
        *arguments,
        "killed",
    ]
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT / "tests")}) as victim:
        deadline = time.monotonic() + 120
        while len(list(Path("killed/cells").glob("*.json"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
        victim.send_signal(signal.SIGKILL)
    Path("stall").unlink()
    survivors = {path: path.read_bytes() for path in Path("killed/cells").glob("*.json")}
    assert (victim.returncode, len(survivors)) == (-signal.SIGKILL, 2)

    assert "running 2 of 4 cells" in cli(*arguments, "killed")[2]
    assert cli(*arguments, "whole")[0] == 0
    assert Path("killed/results.csv").read_bytes() == Path("whole/results.csv").read_bytes()
    assert all(path.read_bytes() == content for path, content in survivors.items())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seeds": 4}, r"seeds was \[0, 1, 2\], is now \[0, 1, 2, 3\]"),
        ({"steps": 200}, "agents.greedy.checkpoints was"),
        ({"tasks": {"aoii": gym.make(AOII, alpha=0.2)}}, "tasks.aoii.parameters.alpha was 0.1"),
    ],
)
def test_other_settings_are_refused(tmp_path, no_report, change, message):
    benchmark(tmp_path, ["greedy"], **SMALL, jobs=1)
    with pytest.raises(ValueError, match=message):
        benchmark(tmp_path, ["greedy"], **SMALL | change, jobs=1)


def test_other_peoples_files_are_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(FileExistsError):
        benchmark(tmp_path, ["greedy"], **SMALL)


def test_interquartile_mean():
    gaps = {"a": [0, 1, 2, 100], "b": [3, 4, 5, -50]}
    cells = [
        {"task": task, "agent": "x", "curve": [{"steps": 9, "gap": gap}]}
        for task, values in gaps.items()
        for gap in values
    ]
    settings = {"tasks": gaps, "agents": {"x": {"checkpoints": [9]}}, "seeds": range(4)}
    middle, low, high = BenchmarkResults(settings, {}, cells).iqm("x")
    assert low < middle == 2.5 < high
    assert BenchmarkResults(settings, {}, cells[1:]).iqm("x") is None
