"""A sweep that can go into a paper."""

import csv
import json
import math
import shutil
import subprocess

import capped
import gymnasium as gym
import pytest
from capped import kinds, made
from matplotlib.figure import Figure
from references import AOI, AOII, TWO_RATE

from token_agents import evaluate, solve, sweep

OWN = "50% $mine$ | <b>"


@pytest.fixture(scope="module")
def table():
    policies = {"optimal": "optimal", "greedy": "greedy", OWN: lambda o: o[0] >= 55}
    with pytest.warns(RuntimeWarning) as seen:
        table = sweep(AOI, {"alpha": [0.01, 0.1]}, b_max=None, policies=policies, jobs=2)
    assert [str(each.message)[:26] for each in seen] == ["4 of 6 rows have a caveat,"]
    return table


def test_caveats_come_back_from_the_workers(table):
    by_row = [["cap"], ["overspent", "cap"], ["overspent", "cap"], [], ["overspent"], []]
    assert list(map(kinds, table.rows)) == by_row
    assert table.rows[0]["note"] == table.rows[0]["caveats"][0]


def test_rows_share_footnotes(table):
    lines = str(table).splitlines()
    assert [line.split()[-1] for line in lines[2:5]] == ["[1]", "[2,3]", "[2,3]"]
    assert lines[8:] == [
        "[1] Without the cap on age, the cost would be higher by 379%.",
        "[2] It overspends a budget by 126% to 9,900%, which may lower its cost.",
        "[3] The gap is to an optimum that a cap holds down.",
    ]


def test_each_ending(table, tmp_path):
    texts = {}
    for ending in ("csv", "txt", "json", "MD", "tex"):
        table.save(tmp_path / f"t.{ending}")
        texts[ending] = (tmp_path / f"t.{ending}").read_text()
    first = next(csv.DictReader(texts["csv"].splitlines()))
    (caveat,) = table.rows[0]["caveats"]
    assert (first["caveats"], first["format_version"]) == (f"cap: {caveat}", "2")
    assert texts["txt"] == texts["csv"]
    stored = json.loads(texts["json"])
    assert (stored["version"], stored["rows"][0]["caveats"][0]["text"]) == (2, caveat)
    assert r"| 45.840000 \[1\] |" in texts["MD"]
    assert r"\$mine\$ \| \<b\>" in texts["MD"]
    assert "45.840000 {[}1]" in texts["tex"]
    assert r"50\% \$mine\$" in texts["tex"]
    assert all(texts[ending].count("overspends") == 1 for ending in ("MD", "tex"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no TeX")
def test_the_latex_compiles(table, tmp_path):
    table.save(tmp_path / "t.tex")
    document = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{t}\end{document}"
    )
    (tmp_path / "paper.tex").write_text(document)
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True)


def test_a_clean_table_has_no_trace_of_caveats(tmp_path):
    table = sweep(TWO_RATE, {"q": [0.2]}, jobs=1)
    for name in ("t.csv", "t.md", "t.tex"):
        table.save(tmp_path / name)
        text = (tmp_path / name).read_text()
        assert "3.60867" in text
        assert "caveat" not in text
        assert "1]" not in text
    assert "[" not in str(table)
    assert not table.plot().axes[0].collections


def test_it_draws_into_the_users_axes(table):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    labels = {"optimal": "$g^*$"}
    assert table.plot(ax=right, xlabel=r"$\alpha$", ylabel="age", labels=labels) is figure
    assert (right.get_xlabel(), right.get_ylabel(), left.has_data()) == (r"$\alpha$", "age", False)
    legend = {text.get_text() for text in right.get_legend().get_texts()}
    own = OWN.replace("$", r"\$")
    assert legend == {"$g^*$", "greedy", own, "overspends a budget", "has a caveat"}
    crosses = [each for each in right.collections if each.get_gid() == "overspends a budget"]
    assert crosses[0].get_offsets().ravel().tolist() == pytest.approx([0.01, 1.25, 0.1, 1.25])


def test_its_own_figure_has_the_footnotes(table, tmp_path):
    figure = table.plot(tmp_path / "f.svg", labels=["a", "b", "c"])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "b", "c"]
    assert "× It overspends" in figure.texts[0].get_text()


@pytest.mark.parametrize("labels", [["a"], "abc", {"best": "a"}])
def test_bad_labels(table, labels):
    with pytest.raises(ValueError, match="labels"):
        table.plot(labels=labels)


def test_own_policies():
    def from_ten(observation):
        return observation[1] >= 10

    def own_optimum(env):
        return solve(env).policy

    fixed = solve(gym.make(AOII)).policy
    rows = sweep(AOII, {"alpha": [0.1, 0.3]}, policies=[from_ten, own_optimum, fixed], jobs=1).rows
    assert [row["policy"] for row in rows[:3]] == ["from_ten", "own_optimum", "policy 3"]
    env = gym.make(AOII, alpha=0.3)
    costs = [evaluate(env, from_ten).cost, 2.924309, evaluate(env, fixed).cost]
    assert [row["cost"] for row in rows[3:]] == pytest.approx(costs, abs=1e-6)


def test_a_policy_that_does_not_fit_a_point_has_a_note_there():
    fixed = solve(gym.make(TWO_RATE)).policy
    with pytest.warns(RuntimeWarning, match="1 of 2 rows have a note"):
        rows = sweep(TWO_RATE, {"b_max": [5, 6]}, policies=fixed, jobs=1).rows
    assert (rows[0]["gap"], math.isnan(rows[1]["cost"])) == (0, True)


def test_what_cannot_be_swept():
    wrapped = gym.wrappers.FlattenObservation(gym.make(AOII))
    with pytest.raises(ValueError, match="FlattenObservation"):
        sweep(wrapped, {"alpha": [0.1]}, policies=[lambda o: 0])
    with pytest.raises(ValueError, match="policy"):
        sweep(AOII, {"alpha": [0.1]}, policies=[3])
    with pytest.raises(ValueError, match="parameter to grow"):
        sweep(AOII, {"alpha": [0.1]}, uncapped="cap")


def test_uncapped():
    table = sweep(AOI, {"alpha": [0.01, 0.1]}, b_max=None, uncapped=True, jobs=1)
    assert [row["cost"] for row in table.rows] == pytest.approx([63.002, 6.77], rel=1e-4)
    assert [row["final_delta_max"] for row in table.rows] == [240, 60]


def test_uncapped_in_workers_that_do_not_know_the_system():
    with pytest.warns(RuntimeWarning, match="without bound"):
        stable, unstable = sweep(made(capped.plant), {"a": [1.1, 1.2]}, uncapped="cap", jobs=2).rows
    exact = solve(made(capped.plant, a=1.1, cap=200)).cost
    assert (stable["cost"], math.isnan(unstable["cost"])) == (pytest.approx(exact, rel=1e-4), True)
