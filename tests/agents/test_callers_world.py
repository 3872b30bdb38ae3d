"""Public calls leave the process as they found it, from any thread and on any platform."""

import contextlib
import io
import pickle
import random
import runpy
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from references import AOII
from support import ROOT, python

from token_agents import benchmark, compare, evaluate, read_log, simulate, solve, sweep, train
from token_agents.scoring.standings import Comparison, Row
from token_agents.support.errors import ignoring_warnings
from token_agents.support.streams import prints_to_stderr

# ruff: noqa: NPY002

FLEET = {"id": "TokenFleet-v0", "n_sensors": 5}


def tosses(observation):
    return random.random() + np.random.random() + torch.rand(1).item() < 1


def world():
    generators = random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()
    settings = list(warnings.filters), sys.stdout, sys.stderr, torch.get_num_threads(), np.geterr()
    patched = threading.Thread.start, gym.Wrapper.__init__
    return pickle.dumps(generators), settings, patched


def log_file(folder):
    path = folder / "log.csv"
    rows = [f"Mar {day} 2024 10:00,{day % 3}" for day in range(1, 29)]
    path.write_text("\n".join(["time,value", *rows]), "utf-8")
    return path


LONG = ("wrapped", "fleet's ppo")
CALLS = {
    "evaluate": lambda env, _: evaluate(env, lambda o: o[1] >= 8).cost,
    "wrapped": lambda env, _: evaluate(wrappers.FlattenObservation(env), lambda o: o[0]).cost,
    "simulate": lambda env, _: simulate(wrappers.DelayObservation(env, 1), np.any, 50, 2).cost,
    "model_based": lambda env, _: train("model_based", env, 400).table.tolist(),
    "q_learning": lambda env, _: train("q_learning", env, 3000).table.tolist(),
    "ppo": lambda env, _: train("ppo", env, 300).table.tolist(),
    "fleet's ppo": lambda *_: train("ppo", gym.make(**FLEET), 40)(gym.make(**FLEET).reset()[0]),
    "sweep": lambda *_: [row["cost"] for row in sweep(AOII, {"b_max": [1, 2]}, jobs=1).rows],
    "read_log": lambda _, folder: read_log(log_file(folder)).values.tolist(),
    "benchmark": lambda env, folder: benchmark(
        folder / "out", ["model_based"], {"mine": env}, seeds=1, steps=100, jobs=1
    ).rows[-1]["gap"],
}


@contextlib.contextmanager
def another_thread_drawing():
    draws = []
    finished = threading.Event()

    def draw():
        while not finished.wait(0.001):
            draws.extend([random.random(), np.random.random(), torch.rand(1, dtype=float).item()])

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        yield draws
    finally:
        finished.set()
        thread.join()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in CALLS]
)
def test_a_call_leaves_the_process_alone_and_answers_alike_in_threads(name, tmp_path):
    env = gym.make(AOII, b_max=2, delta_max=12)
    env.reset(seed=0)

    def call(number):
        folder = tmp_path / str(number)
        folder.mkdir()
        return CALLS[name](env, folder)

    alone = call(0)  # this also imports what it needs, which may add filters
    position = env.unwrapped.position
    before = world()
    assert call(1) == alone
    assert world() == before

    with another_thread_drawing() as draws, ThreadPoolExecutor(3) as pool:
        scoring = pool.submit(CALLS["evaluate"], env, None)
        assert list(pool.map(call, range(2, 5))) == [alone] * 3
        assert scoring.result() == CALLS["evaluate"](env, None)
    assert len(set(draws)) == len(draws) > 0
    assert world()[1:] == before[1:]
    assert env.unwrapped.position == position


def test_an_agent_that_draws_never_rewinds_another_thread():
    with another_thread_drawing() as draws:
        for _ in range(3):
            simulate(gym.make(AOII), tosses, 300, 2)
    assert len(set(draws)) == len(draws) > 0


@pytest.mark.slow
def test_alone_it_repeats_and_leaves_no_trace():
    code = """
import random, gymnasium as gym, numpy as np, torch
from token_agents import simulate
def run(own_seed):
    random.seed(own_seed), np.random.seed(own_seed), torch.manual_seed(own_seed)
    toss = lambda o=None: (random.random() + np.random.random() + torch.rand(1).item()) / 3
    env = gym.make("token_envs:TokenAoII-v0")
    return simulate(env, lambda o: toss() < 0.3, 99, 2).cost, toss()
(first, after), (second, _) = run(1), run(2)
random.seed(1), np.random.seed(1), torch.manual_seed(1)
print(first == second, after == (random.random() + np.random.random() + torch.rand(1).item()) / 3)
"""
    assert python(code) == "True True\n"


@pytest.mark.slow
def test_torchs_draws_repeat_beside_other_threads():
    def agent(observation):
        return torch.distributions.Categorical(torch.tensor([0.8, 0.2])).sample()

    with another_thread_drawing():
        costs = [simulate(gym.make(AOII), agent, 200, 2, seed).cost for seed in (0, 0, 1)]
    assert costs[0] == costs[1] != costs[2]


def test_a_networks_mode_is_kept_even_if_it_holds_a_lock():
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout().eval())
    network.lock = threading.Lock()
    evaluate(gym.make(AOII), network, returns="values")
    assert [part.training for part in network.modules()] == [True, True, False]


def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_only_this_threads_warnings_and_prints_are_diverted(recwarn, capsys):
    def speak(text):
        warnings.warn(text, stacklevel=1)
        print(text)

    with ignoring_warnings(), prints_to_stderr():
        speak("ours")
        in_a_thread(lambda: speak("theirs"))
    assert [str(each.message) for each in recwarn] == ["theirs"]
    assert tuple(capsys.readouterr()) == ("theirs\n", "ours\n")


def test_a_benchmark_counts_the_agents_threads_and_no_others(tmp_path):
    def take_steps(count):
        env = gym.make(AOII)
        env.reset(seed=0)
        for _ in range(count):
            env.step(0)

    with ThreadPoolExecutor(1) as strangers:
        strangers.submit(int).result()

        def agent(env, checkpoints, seed):
            in_a_thread(lambda: take_steps(7))
            strangers.submit(in_a_thread, lambda: take_steps(500)).result()
            strangers.submit(lambda: wrappers.DelayObservation(gym.make(AOII), 1)).result()
            strangers.submit(lambda: (env.reset(), env.step(0))).result()
            return lambda observation: observation[1] >= 8

        (cell,) = benchmark(tmp_path, [agent], ["aoii"], seeds=1, steps=99, jobs=1).cells
    assert (cell["error"], cell["curve"][-1]["taken"]) == (None, 8)


def test_without_standard_streams(monkeypatch, tmp_path):
    from token_agents.cli import main

    env = gym.make(AOII)
    monkeypatch.setattr("token_agents.support.workers._idle_workers", {})
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert solve(env, "lp", progress=True).method == "lp"
    assert simulate(env, solve(env).policy, 9, 2, progress=True).cost > 0
    assert compare(env, ["model_based"], steps=200, progress=True).rows
    assert not benchmark(tmp_path, ["greedy"], ["aoii"], seeds=1, jobs=2, progress=True).failures
    assert (main(["solve", AOII]), main(["--help"]), main(["solve", "Unknown-v0"])) == (0, 0, 2)
    assert (sys.stdout, sys.stderr) == (None, None)


@pytest.mark.parametrize("code_page", ["cp1252", "cp874"])
def test_output_in_a_windows_code_page(code_page, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), code_page, write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    runpy.run_path(str(ROOT / "examples" / "first_steps.py"))
    print(Comparison("Ω", (Row("sampled", 1.0, 0.0, (), interval=(0.9, 1.1)),), ()))
    shown = output.buffer.getvalue().decode(code_page)
    assert "recent age  " in shown
    assert "\\u258" not in shown
    assert "\\u03a9" in shown
