import csv
import json
from dataclasses import replace

import pytest

from token_agents.experiments import reproduction, sweeping
from token_agents.planning.solver import solve_model
from token_agents.support import workers


@pytest.mark.slow
def test_figures_and_their_numbers(cli, tmp_path, monkeypatch):
    short = [replace(sweep, values=sweep.values[:3]) for sweep in reproduction.FIGURES]
    short = [
        replace(sweep, curves=[curve for curve in sweep.curves if "= 20" not in curve.label])
        for sweep in short
    ]
    monkeypatch.setattr(reproduction, "FIGURES", short)
    methods = set()

    def recorded(model, method, **options):
        methods.add(method)
        return solve_model(model, method, **options)

    monkeypatch.setattr(sweeping, "solve_model", recorded)
    monkeypatch.setattr(workers, "SERIAL_SECONDS", 1e9)
    arguments = "--out", tmp_path / "new", "--slots", 5000, "--runs", 20, "--json"
    code, out, _ = cli("reproduce", *arguments)
    assert (code, len(json.loads(out)["files"])) == (0, 15)
    assert methods == {"rvia", "threshold", "triangle_bisection"}
    assert sorted(path.suffix for path in (tmp_path / "new").iterdir()) == sorted(
        [".csv", ".pdf", ".png"] * 5
    )
    tables = [
        list(csv.DictReader(path.read_text().splitlines()))
        for path in sorted((tmp_path / "new").glob("*.csv"))
    ]
    exact = {(row["curve"], row["q"]): float(row["exact"]) for row in tables[2]}
    assert exact["CMDP optimum", "0.2"] == pytest.approx(3.39872)
    assert exact["uniform", "0.1"] == pytest.approx(4.845265)
    assert float(tables[4][0]["exact"]) == pytest.approx(5.003114 - 3.39872)
    marked = [row for table in tables for row in table if row["simulated"]]
    covered = [float(row["low"]) <= float(row["exact"]) <= float(row["high"]) for row in marked]
    assert sum(covered) >= 0.8 * len(marked) > 20
