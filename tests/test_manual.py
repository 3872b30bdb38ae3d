"""The examples, and the Python in the README, the docs and the docstrings, all run."""

import doctest
import inspect
import pkgutil
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import pytest
from interface import MODULES
from references import AOI, AOII
from support import ROOT, python

from token_agents import SendingRule, compare, solve

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDE = ROOT / "examples" / "stuck_agent.py"
JAX_PPO = ROOT / "examples" / "jax_ppo.py"
JAX_GRADIENT = ROOT / "examples" / "jax_policy_gradient.py"
GREEDY_GAP = 26.25  # percent, on AoII. An agent that has learned nothing has at least this

SOURCES = sorted([*(ROOT / "agents").rglob("*.py"), *(ROOT / "token_envs").rglob("*.py")])


def read(path):
    return path.read_text(encoding="utf-8")


def blocks(page, language, after=""):
    return re.findall(rf"^{after}```{language}\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "source", [path for path in SOURCES if ">>> " in read(path)], ids=lambda path: path.stem
)
def test_docstring_examples(source, tmp_path, monkeypatch):
    """Each example starts with no names, so a reader can paste it as it is."""
    monkeypatch.chdir(tmp_path)
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts)
    module = pkgutil.resolve_name(re.sub("^agents", "token_agents", name))
    failed, attempted = doctest.testmod(module, globs={})
    assert (failed, attempted) == (0, len(re.findall(r"^ *>>> ", read(source), re.MULTILINE)))


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Run an example, after any edits to its budget. Return its names and what it printed."""

    def run(name, edits=None):
        source = read(ROOT / "examples" / name)
        for old, new in (edits or {}).items():
            assert old in source
            source = source.replace(old, new)
        monkeypatch.chdir(tmp_path)
        (tmp_path / name).write_text(source, encoding="utf-8")
        names = runpy.run_path(name, run_name="__main__")
        return SimpleNamespace(**names, printed=capsys.readouterr().out)

    return run


def percentages(text):
    return [float(number) for number in re.findall(r"([\d.]+)%", text)]


def table_in(text):
    """The cost, the gap and the first rate of each row that `compare` prints."""
    rows = re.findall(r"^(\S.*?) +([\d.]+) +(-?[\d.]+)% +([\d.]+)", text, re.MULTILINE)
    return {name: [float(number) for number in numbers] for name, *numbers in rows}


def test_every_example_has_a_test():
    tests = read(Path(__file__))
    assert [p.name for p in (ROOT / "examples").glob("*.py") if f'"{p.name}"' not in tests] == []


def test_the_picture_of_a_run(example, tmp_path):
    run = example("age_over_time.py")
    assert run.printed == "12 updates kept the mean age at 9.6 slots\n"
    assert (tmp_path / "age_tokens_updates.png").stat().st_size > 5000


def test_a_steeper_penalty_saves_more_tokens(example):
    printed = example("age_penalty.py").printed
    assert f"age ** 1 costs {solve(gym.make(AOI)).cost:.3f}" in printed
    first_thresholds = re.findall(r"^age +- +(\d+)", printed, re.MULTILINE)
    assert first_thresholds == ["19", "20", "22"]


def test_three_overlapping_budgets(example):
    rows = table_in(example("bursty_requests.py").printed)
    gaps = {name: gap for name, (_, gap, _) in rows.items()}
    assert rows["optimal"][0] == pytest.approx(6.888095, abs=2e-6)
    assert gaps["constrained bound"] < 0 <= gaps["model_based"] < 1
    assert 0 <= gaps["q_learning"] < 5 < gaps["greedy"]


def test_what_feedback_is_worth(example, tmp_path):
    run = example("worth_of_feedback.py", {"0.25, 0.5, 0.75, 0.9, ": "", "= 0.002": "= 0.1"})
    blind, told = run.solutions
    assert told.cost == pytest.approx(blind.full_view)
    assert blind.lower_bound > told.cost + 0.1
    assert (tmp_path / "feedback.png").stat().st_size > 5000


def test_first_steps(example):
    run = example("first_steps.py")
    assert "optimal average AoII 5.9682" in run.printed
    assert percentages(run.printed) == [GREEDY_GAP, 1.13]


def test_exact_scores_lie_in_their_intervals(example):
    printed = example("score_your_agent.py").printed
    rows = re.findall(r"cost ([\d.]+), .* simulated ([\d.]+) to ([\d.]+)", printed)
    assert [float(low) < float(cost) < float(high) for cost, low, high in rows] == [True] * 3
    assert percentages(printed) == [6.11, 0.84, 10.24]


def test_the_tuned_rule_beats_periodic_sending(example, tmp_path):
    result = example("sensor_to_firmware.py").result
    assert result.replay["chosen"].error < 0.75 * result.replay["periodic"].error
    assert SendingRule.load(tmp_path / "room.json") == result.rule
    assert "room_step(" in read(tmp_path / "room.h")


@pytest.mark.parametrize(
    ("edits", "most"),
    [({"updates: int = 40": "updates: int = 20"}, 10), pytest.param({}, 2, marks=pytest.mark.slow)],
)
def test_the_single_file_ppo_learns(example, edits, most):
    assert percentages(example("single_file_ppo.py", edits).printed)[-1] < most


def test_stable_baselines_ppo_learns(example):
    (gap,) = percentages(example("train_with_sb3.py").printed)
    assert gap < 0.75 * GREEDY_GAP


@pytest.mark.parametrize(
    ("edits", "least"),
    [
        ({"0.15, 0.2, 0.3, ": "", "100_000": "4000", "EPISODES = 100": "EPISODES = 16"}, 20),
        pytest.param({}, 300, marks=pytest.mark.slow),
    ],
)
def test_more_tokens_keep_the_pole_up(example, edits, least, tmp_path):
    means = example("rationed_cartpole.py", edits).means
    assert means[0] < least < means[-1]
    assert (tmp_path / "rationed_cartpole.png").stat().st_size > 5000


def test_tianshous_dqn_learns(example):
    pytest.importorskip("tianshou")
    learned, greedy = percentages(example("train_with_tianshou.py").printed)
    assert learned < greedy / 2


def test_minari_records_the_optimum(example):
    pytest.importorskip("minari")
    run = example("minari_dataset.py")
    assert run.printed.startswith("5000 steps")
    assert run.cost == pytest.approx(run.best.cost, rel=0.15)


@pytest.mark.parametrize(
    "learners",
    [["model_based", "q_learning"], pytest.param(["ppo"], marks=pytest.mark.slow)],
    ids=" and ".join,
)
def test_the_readmes_table_is_what_compare_prints(learners):
    (block,) = (text for text in blocks(ROOT / "README.md", "text") if "largest cause" in text)
    promised = table_in(block)
    printed = table_in(str(compare(gym.make(AOII), learners)))
    assert set(promised) - set(printed) == {"model_based", "q_learning", "ppo"} - set(learners)
    for name, row in printed.items():
        # A network's rounding differs between processors, and training amplifies that.
        assert row == pytest.approx(promised[name], abs=1.0 if name == "ppo" else 2e-6), name


@pytest.mark.parametrize(
    ("changes", "most"),
    [({"seeds": 2, "checkpoints": 5}, 13), pytest.param({}, 2, marks=pytest.mark.slow)],
)
def test_the_compiled_ppo_learns(changes, most, tmp_path, monkeypatch, capsys):
    """Sending at random has a gap of 26%."""
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(JAX_PPO))
    example["main"](example["Settings"](**changes))
    median, lowest, highest = percentages(capsys.readouterr().out)
    assert lowest < median < min(most, highest)
    assert (tmp_path / "jax_ppo.png").stat().st_size > 5000


def test_exact_descent_finds_the_optimum_and_reinforce_nears_its_gradient(capsys):
    runpy.run_path(str(JAX_GRADIENT))["main"](runs=100)
    printed = capsys.readouterr().out
    errors = [float(error) for error in re.findall(r"error (.*)", printed)]
    assert percentages(printed)[-1] < 0.1
    assert errors[-1] < errors[0] / 5


def test_the_guides_last_stage_trains():
    *_, make_model = runpy.run_path(str(GUIDE))["STAGES"]
    assert make_model(seed=0).learn(1).num_timesteps > 0


@pytest.mark.slow
def test_the_guide_gets_under_three_percent(tmp_path):
    printed = python(
        f"import runpy; runpy.run_path({str(GUIDE)!r}, None, '__main__')", cwd=tmp_path
    )
    gaps = [float(gap) for gap in re.findall(r"which is ([\d.]+)% above", printed)]
    assert len(gaps) == 4
    assert gaps[0] > 20 > gaps[1] > gaps[2] > gaps[3]
    assert gaps[3] < 3


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_snippets(page, tmp_path, monkeypatch, capsys):
    """A page's snippets run in order. They print what their comments and blocks say."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out.splitlines()
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    for output in blocks(page, "text", after="This prints:\n\n"):
        promised += output.splitlines()
    assert [line for line in promised if line not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_functions_named_for_the_papers_equations_exist():
    rows = re.findall(r"\| `(\w+)` \| `([\w/]+\.py)` \|", read(ROOT / "docs" / "paper.md"))
    assert len(rows) > 10
    for name, path in rows:
        assert re.search(rf"(def|class) {name}\b", read(ROOT / path)), name


def test_the_paths_named_for_contributors_exist():
    page = (ROOT / "docs" / "contributing.md").read_text()
    paths = re.findall(r"`((?:agents|token_envs|tests)/[\w/.]*)`", page)
    assert len(paths) > 15
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("module", MODULES)
def test_public_names_are_in_the_reference_and_documented(module):
    for name in pkgutil.resolve_name(module).__all__:
        check_documented(f"{module}.{name}")


def check_documented(name):
    reference = "".join(page.read_text() for page in (ROOT / "docs" / "reference").iterdir())
    (link,) = re.findall(rf"\[`{name}`\]\(\.\./\.\./(.*?)\)", reference)
    value = pkgutil.resolve_name(name)
    assert (ROOT / link).samefile(inspect.getfile(value))
    if inspect.isclass(value) and issubclass(value, Exception):
        return
    signature, text = inspect.signature(value), inspect.getdoc(value)
    assert [p for p in signature.parameters if not re.search(rf"^ +\**{p}: ", text, re.M)] == []
    assert ">>> " in text
    if inspect.isfunction(value):
        assert "Raises:" in text
        assert ("Returns:" in text) == (signature.return_annotation is not None)


@pytest.mark.slow
def test_the_manuals_three_actions_go_through_the_commands(tmp_path):
    page = ROOT / "docs" / "your-own-system.md"
    code = [block for block in blocks(page, "python") if "register(" in block]
    (tmp_path / "fading.py").write_text("\n".join(code))
    (commands,) = (block for block in blocks(page, "sh") if "Relayed-v0" in block)
    printed = ""
    for _, *arguments in map(str.split, commands.splitlines()):
        arguments += ["--steps", "2000"] * (arguments[0] == "compare")
        call = f"import sys, token_agents.cli as c; sys.argv[1:] = {arguments}; c.main()"
        printed += python(call, cwd=tmp_path)
    assert re.search(r"^model_based +\d", printed, re.MULTILINE)
    assert "#define RELAYED_ACTION_RELAY 2" in (tmp_path / "relayed.h").read_text()
