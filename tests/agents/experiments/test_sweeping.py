import csv
import gc
import json
import math

import gymnasium as gym
import pytest
from references import AOII, HARQ, POWER

from token_agents import evaluate, sweep
from token_agents.support import workers
from token_envs import System


def test_rows_are_tidy_and_do_not_depend_on_the_workers(monkeypatch):
    def tail(env, policy):
        return {"late": evaluate(env, policy).distribution().tail(10)}

    monkeypatch.setattr(workers, "SERIAL_SECONDS", -1)
    grid, env = {"alpha": [0.1, 0.3], "b_max": [5, None]}, gym.make(AOII, p_s=0.8)
    one, two = (sweep(env, grid, policies=["optimal", "never"], extra=tail, jobs=n) for n in (1, 2))
    assert one.rows == two.rows
    costs = [row["cost"] for row in one.rows if row["policy"] == "optimal"]
    assert costs == pytest.approx([5.968154, 5.051196, 2.924309, 2.28867], abs=1e-6)
    assert list(one.rows[0]) == [
        *grid,
        "policy",
        "cost",
        "gap",
        "at_cap",
        "rate_alpha",
        "late",
        "note",
        "caveats",
    ]


def test_a_row_without_an_answer_says_why():
    with pytest.warns(RuntimeWarning, match="1 of 2 rows have a note"):
        rows = sweep(POWER, {"powers": [(1, 2), (1, 2.5)]}, policies=["uniform"], b_max=None).rows
    assert [math.isnan(row["cost"]) for row in rows] == [False, True]
    assert "spends 2.5" in rows[1]["note"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "at least one parameter"),
        ({"alpha": 0.1}, "must be a list"),
        ({"alpha": []}, "from 1 to 10,000 points"),
        ({"b_max": range(1, 10**12)}, "from 1 to 10,000 points"),
        ({"alfa": [0.1]}, "did you mean 'alpha'"),
        ({"alpha": [0.1, 2]}, "at {'alpha': 2}: alpha must be"),
        ({"b_max": [1, 10**9]}, "the limit"),
    ],
)
def test_a_bad_grid_is_refused_before_any_solving(grid, message, monkeypatch):
    monkeypatch.delattr("token_agents.experiments.sweeping.run_all")
    with pytest.raises(ValueError, match=message):
        sweep(AOII, grid)


def test_the_command(cli, tmp_path):
    over = "--over", "alpha=0.1:0.3:0.1", "--over", "b_max=5,none"
    files = "--csv", tmp_path / "t.csv", "--plot", tmp_path / "t.png"
    code, out, _ = cli("sweep", HARQ, *over, *files, "--jobs", 1, "--json")
    assert (code, json.loads(out)["rows"][-1]["cost"]) == (0, pytest.approx(3.863979))
    last = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))[-1]
    assert (last["alpha"], last["b_max"], last["format_version"]) == ("0.3", "none", "2")
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    for wrong in ("alpha", "alpha=1:0", "alpha=0:1:0", "alpha=a:b"):
        assert cli("sweep", HARQ, "--over", wrong)[0] == 2


def test_learning_both_ways(cli, tmp_path):
    arguments = "--learner", "q_learning", "--steps", 3e4, "--seeds", 1, "--jobs", 1
    code, out, _ = cli("budgets", AOII, "--out", tmp_path, *arguments, "--json")
    last = {row["way"]: row for row in json.loads(out)["rows"]}
    assert (code, last["buckets"]["overspend"]) == (0, 0)
    assert last["multipliers"]["training_overspend"] > last["buckets"]["training_overspend"]
    assert last["multipliers"]["cost"] < last["buckets"]["cost"]
    assert {path.name for path in tmp_path.iterdir()} == {"budgets.csv", "budgets.png"}


def test_it_holds_only_the_model_that_it_is_solving():
    def count(env, policy):
        gc.collect()
        systems = [each for each in gc.get_objects() if type(each) is System]
        return {"held": sum(system.size == 78 for system in systems)}

    table = sweep(AOII, {"alpha": [0.1, 0.2, 0.3]}, delta_max=77, extra=count, jobs=1)
    assert [row["held"] for row in table.rows] == [1, 1, 1]
