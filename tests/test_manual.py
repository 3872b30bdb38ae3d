"""The examples, and the Python in the README, the docs and the docstrings, all run."""

import doctest
import inspect
import pkgutil
import re
import runpy

import pytest
from interface import JAX_MODULES, MODULES
from support import ROOT, python

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
NEEDS = {"train_with_tianshou.py": "tianshou", "minari_dataset.py": "minari"}
GUIDE = ROOT / "examples" / "stuck_agent.py"
JAX_PPO = ROOT / "examples" / "jax_ppo.py"
JAX_GRADIENT = ROOT / "examples" / "jax_policy_gradient.py"
QUICK_EXAMPLES = sorted(set((ROOT / "examples").glob("*.py")) - {GUIDE, JAX_PPO, JAX_GRADIENT})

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


@pytest.mark.parametrize("script", QUICK_EXAMPLES, ids=lambda p: p.name)
def test_example(script, tmp_path, monkeypatch, capsys):
    if script.name in NEEDS:
        pytest.importorskip(NEEDS[script.name])
    monkeypatch.chdir(tmp_path)
    runpy.run_path(script, run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def percentages(text):
    return [float(number) for number in re.findall(r"([\d.]+)%", text)]


@pytest.mark.parametrize(
    ("changes", "most"),
    [({"seeds": 2, "checkpoints": 5}, 13), pytest.param({}, 2, marks=pytest.mark.slow)],
)
def test_the_compiled_ppo_learns(changes, most, tmp_path, monkeypatch, capsys):
    """Sending at random has a gap of 26%."""
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(JAX_PPO)
    example["main"](example["Settings"](**changes))
    median, lowest, highest = percentages(capsys.readouterr().out)
    assert lowest < median < min(most, highest)
    assert (tmp_path / "jax_ppo.png").stat().st_size > 5000


def test_exact_descent_finds_the_optimum_and_reinforce_nears_its_gradient(capsys):
    runpy.run_path(JAX_GRADIENT)["main"](runs=100)
    printed = capsys.readouterr().out
    errors = [float(error) for error in re.findall(r"error (.*)", printed)]
    assert percentages(printed)[-1] < 0.1
    assert errors[-1] < errors[0] / 5


def test_the_guides_last_stage_trains():
    *_, make_model = runpy.run_path(GUIDE)["STAGES"]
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


@pytest.mark.parametrize("module", MODULES + JAX_MODULES)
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
