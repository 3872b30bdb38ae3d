"""Time limits, Ctrl-C, progress, and what a solve warns of."""

import itertools
import multiprocessing
import signal
import subprocess
import sys
import threading
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numba
import pytest
import shapes
from references import AOI, AOII, TWO_RATE

from token_agents import SolverError, evaluate, smallest_bucket, solve, solve_constrained
from token_agents.planning.methods import progress
from token_agents.support import deadlines, workers
from token_envs import Budget, System


@pytest.mark.parametrize("checks", [1, 2, 4])
@pytest.mark.parametrize(
    ("solver", "b_max", "optimum"),
    [(solve, 5, 3.608672), (solve_constrained, None, 3.398720), (smallest_bucket, None, 3.398720)],
)
def test_a_time_limit_leaves_a_policy_and_true_bounds(solver, b_max, optimum, checks, monkeypatch):
    monkeypatch.setattr(deadlines, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    with pytest.raises(SolverError, match=rf"time limit of {checks} s.*between") as caught:
        solver(gym.make(TWO_RATE, b_max=b_max), time_limit=checks)
    error = caught.value
    size = 1 if solver is smallest_bucket else b_max
    score = evaluate(gym.make(TWO_RATE, b_max=size), error.policy)
    assert score.feasible
    assert error.lower_bound <= optimum + 1e-6
    assert score.cost <= error.upper_bound + 1e-12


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


def endless_problems():
    """Each takes long by its method, even where nothing has to be compiled."""
    yield "auto", gym.make(TWO_RATE, b_max=200)
    yield "auto", shapes.env_of(*shapes.grid(60, 60, 60, push=0.01))
    yield "rvia", gym.make(TWO_RATE, b_max=60)
    yield "policy_iteration", shapes.env_of(*shapes.grid(400, 400, push=0.01))
    yield "lp", shapes.env_of(*shapes.well_connected(20_000))


def test_a_time_limit_leaves_nothing_running():
    for method, env in endless_problems():
        threads = threading.active_count()
        with pytest.raises(SolverError, match="time limit"):
            solve(env, method, time_limit=0.2)
        assert threading.active_count() <= threads
    idle = [worker.process for pool in workers._idle_workers.values() for worker in pool]
    assert all(child in idle for child in multiprocessing.active_children() if child.daemon)


def test_a_time_limit_stops_the_compiler():
    from token_agents.planning.markov.compiling import kernel

    def double(number):
        return 2 * number

    compiled = numba.njit(double)
    with pytest.raises(SolverError, match="time limit"):
        progress.SolveMonitor("compiling", 1e-9).run(lambda: compiled(1), progress=False)
    assert (compiled.signatures, kernel(double)(1)) == ([], 2)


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
