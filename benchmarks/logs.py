"""Tune and fit rules on the logs that are named. With none, time both commands on long logs."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import gmean
from speed import PEAK, python, timed

from token_agents import fit, read_log, tune
from token_agents.support.text import aligned

RATES = (0.02, 0.1)
# The most for the geometric mean, and for any log.
TARGETS = {"tune": (0.77, 1.02), "no ack": (0.87, 1.05)}


def ratios(log, rate):
    """Held-out results over periodic sending's."""
    acked, blind = (tune(log, rate, slot="row", ack=ack).replay for ack in (True, False))
    fitted = fit(log, rate, slot="row").replay
    if max(acked["chosen"].burst, blind["chosen"].burst) > 5:
        raise SystemExit("a window is over its budget")
    return {
        "tune": acked["chosen"].mae / acked["periodic"].mae,
        "no ack": blind["chosen"].mae / blind["periodic"].mae,
        "deadband": acked["deadband"].mae / acked["periodic"].mae,
        "fit": fitted["chosen"].mae / fitted["periodic"].mae,
        "fit's AoII": fitted["chosen"].cost / fitted["periodic"].cost,
    }


def quality(paths):
    found = {}
    for path in paths:
        found |= {f"{Path(path).stem} {rate}": ratios(read_log(path), rate) for rate in RATES}
        print(f"done: {path}", file=sys.stderr)
    frame = pd.DataFrame(found).T
    summary = frame.agg([gmean, "max"])
    print(pd.concat([frame, summary]).round(3).to_string())
    return all((summary[name] <= most).all() for name, most in TARGETS.items())


def command(name, path, rows):
    """The seconds and the peak memory of a whole command, start-up included."""
    arguments = [name, str(path), "--rate", "0.02", "--json"]
    code = f"from token_agents.cli import main; main({arguments}); print({PEAK})"
    seconds, output = timed(lambda: python(code))
    report, peak = output.splitlines()
    if json.loads(report)["slots"] != rows:
        raise SystemExit(f"{name} lost rows")
    return seconds, int(peak) / 1e6


def speed(rounds=3):
    values = lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=10**6)).round(6)
    frame = pd.DataFrame(
        {"time": pd.date_range("2020", periods=10**6, freq="min"), "value": values}
    )
    with tempfile.TemporaryDirectory() as folder:
        runs = [("tune", 10**5), ("tune", 10**6), ("fit", 10**6)]
        for rows in (10**5, 10**6):
            frame[:rows].to_csv(Path(folder, f"{rows}.csv"), index=False)
        found = [
            [command(name, Path(folder, f"{rows}.csv"), rows) for name, rows in runs]
            for _ in range(rounds + 1)  # the first fills the compiler's cache
        ]
    (small, large, fitting), (_, peak, _) = np.transpose(found[1:])
    rows = [
        ("tune over fit, on a million rows", np.median(large / fitting), 1),
        ("tune, a million rows over 100,000", np.median(large / small), 12),
        ("tune's peak memory, in MB", peak.max(), 1000),
    ]
    table = [[name, f"{value:.3g}", f"at most {most}"] for name, value, most in rows]
    print(
        *aligned(table),
        f"tune: {np.median(large):.1f} s; fit: {np.median(fitting):.1f} s",
        sep="\n",
    )
    return all(value <= most for _, value, most in rows)


if __name__ == "__main__":
    sys.exit(not (quality(sys.argv[1:]) if sys.argv[1:] else speed()))
