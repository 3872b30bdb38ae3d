import functools
import os
import subprocess
import sys

import numpy as np
import pytest

from token_agents import benchmark
from token_agents.benchmarking import learner_code
from token_agents.benchmarking.fingerprints import changed_parts, fingerprint

AGENT = """
import dataclasses, functools, random, tools
LIMIT, CONFIG, DRAW = 7, {"rate": 0.1, "names": {"a", "b", "c"}}, random.Random()

@dataclasses.dataclass
class Settings:
    width: int = 32

class Learner:
    depth = 2
    @staticmethod
    def act(o):
        return o[1] > 4

@functools.cache
def helper():
    return 11

def unused():
    return 12

def agent(env, checkpoints, seed, bias=0.5):
    from later import late
    print(Settings(), CONFIG, DRAW, helper(), tools.tool(), late(), Learner)  # shown
    return lambda o: o[1] >= LIMIT + 1 and o[0] in {"x", "y", "z"}
"""
FILES = {"mine.py": AGENT, "tools.py": "def tool(): return 13", "later.py": "def late(): return 14"}


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """The fingerprint of the agent, freshly imported after an edit."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "mine", raising=False)  # another test's

    def load(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))
        try:
            return fingerprint(__import__("mine").agent)
        finally:
            for name in FILES:
                del sys.modules[name[:-3]]

    return load


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        (">= LIMIT", "> LIMIT", "the code of agent"),
        ("LIMIT + 1", "LIMIT + 2", "the code of agent"),
        ("= 7,", "= 8,", "LIMIT"),
        ("0.1", "0.2", "CONFIG"),
        ("bias=0.5", "bias=0.6", "default 0"),
        ("= 32", "= 64", "Settings.width"),
        ("depth = 2", "depth = 3", "Learner.depth"),
        ("> 4", "> 5", "the code of Learner.act"),
        ("return 11", "return 0", "the code of helper"),
        ("return 13", "return 0", "the code of tool"),
        ("return 14", "return 0", "the code of late"),
    ],
)
def test_an_edit_is_noticed(edited, old, new, part):
    assert part in changed_parts(edited(), edited(old, new))


@pytest.mark.parametrize(("old", "new"), [("# shown", ""), ("\ndef", "\n\n\ndef"), ("12", "0")])
def test_comments_and_unused_code_do_not_count(edited, old, new):
    assert changed_parts(edited(), edited(old, new)) == []


def test_another_process_agrees(edited, tmp_path):
    here = edited()
    code = (
        "import mine, token_agents.benchmarking.fingerprints as f; print(f.fingerprint(mine.agent))"
    )
    env = os.environ | {"PYTHONHASHSEED": "1"}
    there = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env, text=True)
    assert there.strip() == str(here)


def threshold_agent(env, checkpoints, seed, threshold):
    return lambda o: o[1] >= np.sum(threshold)


def closed_over(threshold):
    return lambda env, checkpoints, seed: lambda o: o[1] >= threshold


class Callable:
    def __init__(self, threshold):
        self.threshold = threshold

    def __call__(self, env, checkpoints, seed):
        self.used = True
        return lambda o: o[1] >= self.threshold


@pytest.mark.parametrize(
    "make",
    [
        lambda value: functools.partial(threshold_agent, threshold=value),
        lambda value: functools.partial(threshold_agent, threshold=np.eye(2000)[1000] * value),
        closed_over,
        Callable,
        lambda value: Callable(value).__call__,
    ],
)
def test_resuming_refuses_other_values(tmp_path, no_report, make):
    def run(agent, **options):
        return benchmark(tmp_path, {"mine": agent}, ["aoii"], seeds=1, jobs=1, **options).cells

    first = run(agent := make(1))
    assert run(agent) == run(make(1)) == first
    with pytest.raises(ValueError, match="agent mine has changed since its runs"):
        run(make(12))
    assert run(make(12), accept_changes=True) == first


def test_an_agent_that_only_failed_may_be_mended(tmp_path, no_report):
    arguments = {"tasks": ["aoii"], "seeds": 1, "jobs": 1}
    assert benchmark(tmp_path, {"mine": closed_over("a")}, **arguments).failures
    assert not benchmark(tmp_path, {"mine": closed_over(3)}, **arguments).failures


def test_an_agents_own_bookkeeping_is_no_edit():
    seeds, calls = [], 0

    def agent(env, checkpoints, seed):
        nonlocal calls
        calls += 1
        seeds.append(seed)

    before = fingerprint(agent)
    agent(None, [], 0)
    assert changed_parts(before, fingerprint(agent)) == []


def test_a_built_in_learner_that_has_changed_is_noticed(tmp_path, monkeypatch):
    def run(**options):
        return benchmark(tmp_path, ["model_based"], ["aoii"], seeds=1, steps=100, jobs=1, **options)

    def edit(old, new):
        monkeypatch.setattr(learner_code, "_source_of", lambda name: real(name).replace(old, new))

    real = learner_code._source_of
    run()
    edit('"""\n\n', ' More words."""  # and a comment\n\n\n')
    run()
    edit("class Experience", "class Memory")
    with pytest.raises(ValueError, match=r"model_based has changed.*learning\.experience"):
        run()
    assert not run(accept_changes=True).failures
