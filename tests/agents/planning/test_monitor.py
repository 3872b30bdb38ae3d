"""Time limits, Ctrl-C, progress, and what a solve warns of."""

import itertools
import signal
import subprocess
import sys
import time
import warnings
from types import SimpleNamespace

import gymnasium as gym
import pytest
from references import AOI, AOII, TWO_RATE

from token_agents import SolverError, evaluate, smallest_bucket, solve, solve_constrained
from token_agents.planning import monitor
from token_agents.support import deadlines, workers
from token_envs import Budget, System


@pytest.mark.parametrize("checks", [1, 2, 4])
@pytest.mark.parametrize(
    ("solver", "b_max", "optimum"),
    [(solve, 5, 3.608672), (solve_constrained, None, 3.398720), (smallest_bucket, None, 3.398720)],
)
def test_a_time_limit_leaves_a_policy_and_true_bounds(solver, b_max, optimum, checks, monkeypatch):
    monkeypatch.setattr(deadlines, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    monkeypatch.setattr(monitor, "LARGE", 1e9)
    with pytest.raises(SolverError, match=rf"time limit of {checks} s.*between") as caught:
        solver(gym.make(TWO_RATE, b_max=b_max), time_limit=checks)
    error = caught.value
    size = 1 if solver is smallest_bucket else b_max
    score = evaluate(gym.make(TWO_RATE, b_max=size), error.policy)
    assert score.feasible
    assert error.lower_bound <= optimum + 1e-6
    assert score.cost <= error.upper_bound


@pytest.mark.parametrize("limit", [0, -1, "soon", float("nan")])
def test_a_time_limit_must_be_positive(limit):
    with pytest.raises(ValueError, match="time_limit"):
        solve(gym.make(AOII), time_limit=limit)


@pytest.mark.parametrize("command", [["solve", "--set", "b_max=200"], ["size", "--within", "1e-7"]])
def test_the_flag(cli, command):
    code, out, err = cli(command[0], TWO_RATE, *command[1:], "--time-limit", 0.01)
    assert (code, out) == (1, "")
    assert "time limit of 0.01 s" in err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
@pytest.mark.parametrize(("method", "b_max"), [("auto", 400), ("lp", 45), ("rvia", 100)])
def test_a_long_solve_shows_its_bracket_and_hears_ctrl_c(method, b_max):
    code = f"""
import signal, gymnasium, token_agents
signal.signal(signal.SIGINT, signal.default_int_handler)
env = gymnasium.make("token_envs:{TWO_RATE}", b_max={b_max})
token_agents.solve(env, {method!r}, progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True) as child:
        assert "the optimal cost lies between" in child.stderr.readline()
        child.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in child.stderr.read()
    assert child.returncode == -signal.SIGINT


def test_a_thread_that_was_left_behind_ends():
    ended = []

    def endless():
        try:
            while True:
                time.sleep(0.001)
                deadlines.check_deadline()
        finally:
            ended.append(True)

    with pytest.raises(SolverError):
        monitor.SolveMonitor("waiting", 0.01).run(endless, monitor.LARGE, False)
    assert any(ended or time.sleep(0.01) for _ in range(1000))


def test_the_death_of_highs_is_survived(monkeypatch):
    def doomed():
        worker = start()
        worker.process.terminate()
        return worker

    start = workers._LoneWorker
    monkeypatch.setattr(workers, "_LoneWorker", doomed)
    monkeypatch.setattr(workers, "_idle_workers", {})
    with pytest.warns(RuntimeWarning, match="HiGHS could not solve"):
        assert solve(gym.make(AOII), "lp").cost == pytest.approx(5.968154, abs=1e-6)


@pytest.mark.parametrize("solver", [solve, solve_constrained])
def test_the_age_cap_is_warned_of_only_when_it_matters(solver):
    with pytest.warns(RuntimeWarning, match="age cap of 10.*raise delta_max"):
        solver(gym.make(AOI, alpha=0.05, delta_max=10))
    with warnings.catch_warnings(action="error"):
        for env_id in (AOII, AOI, TWO_RATE):
            solver(gym.make(env_id))


def test_a_weight_in_applies_is_true_and_warned_of():
    with pytest.warns(Warning, match="applies"):
        system = System(
            fields={"x": range(2)},
            transition=lambda *_: {0: 0.5, 1: 0.5},
            cost=[0, 1],
            start=0,
            budgets=[Budget(0.5, lambda state: 0.5 * state.x)],
        )
    assert system.applies.tolist() == [[False, True]]
