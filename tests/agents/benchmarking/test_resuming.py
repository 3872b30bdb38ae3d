"""A finished run is reused only if it is shown to be up to date, or with a warning."""

import importlib
import json
import shutil
import sys

import gymnasium as gym
import pytest
from references import AOII
from support import DATA

from token_agents import BenchmarkResults, benchmark
from token_agents.benchmarking import report

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.usefixtures("no_report"),
]

AGENT = "\ndef agent(env, checkpoints, seed):\n    return lambda o: o[1] >= C.k\n"
PLAIN = "class Config:\n    def __init__(self, k):\n        self.k = k\n"
SETTINGS = {
    "plain": PLAIN + "C = Config(AGE)",
    "slots": "class Config:\n    __slots__ = ['k']\nC = Config()\nC.k = AGE",
    "nested": PLAIN + "C = Config(Config({'a': [Config(AGE)]}).k['a'][0].k)",
    "dict with attributes": "class Config(dict): pass\nC = Config()\nC.k = AGE",
    "series": "import pandas\nC = pandas.Series({'k': AGE})",
    "beside a lock": "import threading\n" + PLAIN + "C = Config(AGE)\nC.lock = threading.Lock()",
    "module": "import torch\nC = torch.nn.Identity()\nC.k = AGE",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Benchmark a module's agent, freshly imported, in one and the same folder."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(source=None, task=None, **options):
        if source is not None:
            (tmp_path / "edited.py").write_text(source)
            sys.modules.pop("edited", None)
            importlib.invalidate_caches()
        agent = "greedy" if task is not None else "edited:agent"
        tasks = ["aoii"] if task is None else {"task": task}
        return benchmark("out", [agent], tasks, seeds=2, steps=100, jobs=1, **options)

    yield run
    sys.modules.pop("edited", None)


@pytest.mark.parametrize("source", SETTINGS.values(), ids=SETTINGS)
def test_an_edit_to_any_object_is_refused(run, source):
    first = run(source.replace("AGE", "8") + AGENT)
    with pytest.raises(ValueError, match=r"agent edited:agent has changed.*: C\b"):
        run(source.replace("AGE", "12") + AGENT)
    assert run(accept_changes=True).cells == first.cells


@pytest.mark.parametrize("name", ["plain", "slots", "nested", "series", "module"])
def test_what_is_unchanged_is_reused_without_a_warning(run, name):
    source = SETTINGS[name].replace("AGE", "8") + AGENT
    assert run(source).reused == ()
    again = run(source)
    assert again.reused == (("aoii", "edited:agent", 0), ("aoii", "edited:agent", 1))
    assert "2 run(s) of edited:agent on aoii, with seeds 0, 1" in report.as_text(again)


def test_an_edit_in_place_is_not_passed_over(run):
    run(PLAIN + "C = Config(8)" + AGENT)
    sys.modules["edited"].C.k = 12
    with pytest.warns(
        RuntimeWarning, match=r"2 run\(s\) of edited:agent.*C has been changed in place"
    ):
        run()


@pytest.mark.parametrize(
    ("head", "value", "doubt"),
    [
        ("import os", "int(os.environ.get('AGE', 8))", "the module os"),
        ("", "int(open('age.txt').read())", "whatever open reads"),
        ("import numpy as np", "np.loadtxt('age.txt')", "whatever loadtxt reads"),
        ("from numpy import loadtxt as get", "get('age.txt')", "whatever loadtxt reads"),
        ("import random\nDRAW = random.Random()", "DRAW.randint(8, 8)", "the class Random"),
    ],
)
def test_what_cannot_be_compared_warns_until_it_is_vouched_for(run, tmp_path, head, value, doubt):
    (tmp_path / "age.txt").write_text("8")
    source = head + AGENT.replace("C.k", value)
    assert not run(source).failures
    with pytest.warns(RuntimeWarning, match=f"{doubt}.*accept_changes"):
        run(source)
    assert len(run(accept_changes=True).reused) == 2


class Scaled(gym.RewardWrapper):
    def __init__(self, env, factor):
        super().__init__(env)
        self.factor = factor

    def reward(self, reward):
        return self.factor * reward


def plain(**options):
    return gym.make(AOII, **options)


@pytest.mark.parametrize(
    ("before", "after", "part"),
    [
        (plain, lambda: plain(max_episode_steps=50), "its time limit"),
        (plain, lambda: gym.wrappers.TimeLimit(plain(), 50), "its time limit"),
        (plain, lambda: Scaled(plain(), 2), "its wrappers"),
        (lambda: Scaled(plain(), 2), lambda: Scaled(plain(), 3), "its wrappers"),
        (
            lambda: gym.wrappers.ClipReward(plain(), -5),
            lambda: gym.wrappers.ClipReward(plain(), -6),
            "its wrappers",
        ),
        (
            lambda: gym.wrappers.TransformReward(plain(), lambda r: r + 1),
            lambda: gym.wrappers.TransformReward(plain(), lambda r: r + 2),
            "the code of",
        ),
    ],
)
def test_a_task_that_has_changed_is_refused(run, before, after, part):
    run(task=before())
    used = before()
    used.reset(seed=0)
    used.step(0)
    assert len(run(task=used).reused) == 2
    with pytest.raises(ValueError, match=f"task task has changed.*{part}"):
        run(task=after())


CELL = "cells/agent0-task0-seed0.json"
EDITS = {
    "optimum": ("benchmark.json", lambda d: d["references"]["aoii"].update(optimum=1.0)),
    "no references": ("benchmark.json", lambda d: d["references"].clear()),
    "empty curve": (CELL, lambda d: d["curve"].clear()),
    "no error": (CELL, lambda d: d.pop("error")),
    "no cost": (CELL, lambda d: d["curve"][0].pop("cost")),
    "other task": (CELL, lambda d: d.update(task="z")),
    "other seed": (CELL, lambda d: d.update(seed=1)),
    "gap as text": (CELL, lambda d: d["curve"][-1].update(gap="x")),
    "better gap": (CELL, lambda d: d["curve"][-1].update(gap=0.01)),
    "curve as a number": (CELL, lambda d: d.update(curve=3)),
}


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(("file", "edit"), EDITS.values(), ids=EDITS)
def test_an_edited_file_is_refused_by_name(tmp_path, version, file, edit):
    folder = shutil.copytree(DATA / f"benchmark_v{version}", tmp_path / "old")
    document = json.loads((folder / file).read_text())
    edit(document)
    (folder / file).write_text(json.dumps(document))
    with pytest.raises(ValueError, match=file.removeprefix("cells/")):
        BenchmarkResults.load(folder)


def test_a_run_whose_file_is_deleted_is_made_again_and_the_rest_are_named(tmp_path):
    folder = shutil.copytree(DATA / "benchmark_v2", tmp_path / "old")
    (folder / CELL).unlink()
    results = benchmark(folder, ["greedy"], ["aoii"], seeds=2, steps=100, jobs=1)
    assert (len(results.rows), results.reused) == (2, (("aoii", "greedy", 1),))
    assert "1 run(s) from an earlier release were not checked" in report.as_text(results)


@pytest.mark.parametrize(
    "seeds", [10**9, range(10**9), range(10**30), list(range(10_001))], ids=type
)
def test_the_limit_on_seeds(tmp_path, seeds):
    with pytest.raises(ValueError, match=r"10,?000"):
        benchmark(tmp_path, ["greedy"], ["aoii"], seeds=seeds)
