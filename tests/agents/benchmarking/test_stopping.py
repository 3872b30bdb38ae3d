"""Time limits, interruptions, and two runs in one folder."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import own_agents
import psutil
import pytest
from support import ROOT

from token_agents import benchmark

LATE = "the run passed its time limit of 1 s"


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "jobs"), [(own_agents.hanging, 1), (own_agents.hanging, 2), (own_agents.deaf, 2)]
)
def test_a_run_is_stopped_and_keeps_its_checkpoints(run, agent, jobs):
    handler = signal.getsignal(signal.SIGALRM)
    cell = run(agent, jobs=jobs, time_limit=1)
    assert (cell["error"], [point["steps"] for point in cell["curve"]]) == (LATE, [100])
    assert signal.getsignal(signal.SIGALRM) == handler


def test_a_run_is_stopped_outside_the_main_thread(run):
    with ThreadPoolExecutor() as threads:
        assert threads.submit(run, own_agents.hanging, time_limit=1).result()["error"] == LATE


def test_a_policy_that_hangs_is_stopped(run):
    cell = run(lambda env, checkpoints, seed: lambda _: time.sleep(1000), time_limit=1)
    assert cell["error"] == LATE


def test_a_limit_leaves_a_quick_run_alone(run):
    assert run(own_agents.guesser, time_limit=1e30)["curve"] == run(own_agents.guesser)["curve"]
    with pytest.raises(ValueError, match="time_limit must be a finite number above 0, got 0"):
        run("greedy", time_limit=0)


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL], ids=lambda blow: blow.name)
def test_a_running_benchmark_holds_its_folder_and_leaves_no_workers(tmp_path, no_report, blow):
    folder, agent = tmp_path / "out", "own_agents:hanging"
    code = (
        "import signal, token_agents; signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"token_agents.benchmark({str(folder)!r}, [{agent!r}], ['aoii'], seeds=2, jobs=2)"
    )
    env = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "SIGN_IN": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", code], env=env) as parent:
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
            family = psutil.Process(parent.pid).children(recursive=True)
            with pytest.raises(OSError, match="in use by another benchmark"):
                benchmark(folder, [agent], ["aoii"], seeds=2, jobs=1, time_limit=0.1)
        finally:
            parent.send_signal(blow)
    assert len(family) >= 2
    wait_for(lambda: all(map(is_gone, family)))
    assert len(benchmark(folder, [agent], ["aoii"], seeds=2, jobs=1, time_limit=0.1).cells) == 2
