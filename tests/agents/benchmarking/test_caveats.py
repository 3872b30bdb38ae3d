import csv

import capped
import gymnasium as gym
import pytest
from capped import kinds, made
from references import AOI, HARQ

from token_agents import BenchmarkResults, benchmark, solve
from token_agents.benchmarking import plot, report


def almost(env, checkpoints, seed):
    best = solve(env).policy
    return lambda o: 0 if tuple(o) == (5, 40, 0) else best(o)


def test_a_trap_reaches_every_file_and_outlasts_resuming(tmp_path):
    def run(jobs):
        with pytest.warns(RuntimeWarning) as seen:
            results = benchmark(tmp_path, [almost, "greedy"], [HARQ], seeds=2, steps=100, jobs=jobs)
        assert len(seen) == 1
        assert "rows have a caveat" in str(seen[0].message)
        return results

    first = run(jobs=1)
    assert kinds(first.rows[0]) == ["trap", "cap"]
    assert first.rows == run(jobs=2).rows == BenchmarkResults.load(tmp_path).rows
    for name in ("summary.md", "summary.tex"):
        assert (tmp_path / name).read_text().count("A trap that") == 1
    row = next(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert row["caveats"].startswith("trap: ")
    assert row["format_version"] == "3"
    for figure in (plot.curves_figure(first), plot.iqm_figure(first)):
        assert "has a caveat" in [each.get_gid() for each in figure.axes[0].collections]
        assert "A trap that" in figure.texts[-1].get_text()


def test_the_optimum_and_an_overspender_are_marked(tmp_path, no_report):
    tasks = {"scarce": gym.make(AOI, alpha=0.01, b_max=None)}
    with pytest.warns(RuntimeWarning, match="1 of 1 rows"):
        results = benchmark(tmp_path, ["greedy"], tasks, seeds=1, steps=100, jobs=1)
    text = report.as_text(results)
    assert "45.8400 [1]" in text
    assert "infeasible (infeasible) [2,3]" in text
    assert kinds(results.references["scarce"]) == ["cap"]


def opener(env, checkpoints, seed):
    return lambda o: int(o[0] % 2)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_beside_an_optimum_of_nothing_the_gap_is_absolute(tmp_path):
    tasks = {"lock": made(capped.lock)}
    results = benchmark(tmp_path, [opener, "never"], tasks, seeds=2, steps=100, jobs=1)
    assert "infeasible" not in (tmp_path / "summary.md").read_text()
    assert [row["absolute_gap"] for row in results.rows] == pytest.approx([0, 0, 1, 1])
    assert [results.iqm(name)[0] for name in ("opener", "never")] == pytest.approx([0, 1])


def test_such_a_task_is_no_part_of_a_mean_of_relative_gaps(tmp_path):
    tasks = {"lock": made(capped.lock), "aoii": gym.make("TokenAoII-v0")}
    results = benchmark(tmp_path, ["greedy"], tasks, seeds=2, steps=100, jobs=1)
    assert results.iqm("greedy")[0] == pytest.approx(0.2625, abs=1e-4)
    assert "The IQM leaves those tasks out" in report.as_text(results)
