"""Fit rules to the logs named on the command line, and time a million-row log beside pandas."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from speed import PEAK, python, timed

from token_agents import fit, read_log
from token_agents.support.text import aligned


def quality(paths):
    names, ratios = ["periodic", "on_change", "aoii", "markov"], []
    table = [["log", "rate", *names, "chosen", "rate used", "gain"]]
    for path in paths:
        for rate in (0.02, 0.1):
            result = fit(read_log(path), rate, slot="row", progress=True)
            chosen = result.replay["chosen"]
            ratios.append(chosen.cost / result.replay["periodic"].cost)
            costs = [f"{result.replay[name].cost:.2f}" for name in names]
            outcome = [result.chosen, f"{chosen.rate:.3f}", f"{1 - ratios[-1]:.0%}"]
            table.append([Path(path).stem, str(rate), *costs, *outcome])
    print("\n".join(aligned(table)))
    print(f"gain in the geometric mean: {1 - np.exp(np.mean(np.log(ratios))):.1%}")


def million_rows(rounds=3):
    """Ours is the whole command, start-up included. pandas is timed in this warm process."""
    with tempfile.TemporaryDirectory() as folder:
        path, rows = Path(folder, "synthetic.csv"), 1_000_000
        values = lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=rows)).round(6)
        times = pd.date_range("2020-01-01", periods=rows, freq="min")
        pd.DataFrame({"time": times, "value": values}).to_csv(path, index=False)
        arguments = ["fit", str(path), "--rate", "0.02", "--json"]
        code = f"from token_agents.cli import main; main({arguments}); print({PEAK})"
        ratios = []
        for _ in range(rounds):
            peer = timed(lambda: pd.read_csv(path, parse_dates=["time"]), 3)[0]
            ours, output = timed(lambda: python(code))
            report, peak = output.splitlines()
            if json.loads(report)["slots"] != rows:
                raise SystemExit("the fit lost rows")
            ratios.append(ours / peer)
    print(
        f"pandas {pd.__version__}, a million rows: "
        f"{np.median(ratios):.1f} times read_csv ({min(ratios):.1f} to "
        f"{max(ratios):.1f}; target: under 20), last round {ours:.1f} s against {peer:.2f} s; "
        f"peak memory {int(peak) / 1e6:.0f} MB (target: under 1,000)"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        quality(sys.argv[1:])
    else:
        million_rows()
