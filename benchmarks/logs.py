"""Tune and fit rules on the logs that are named. With none, time both commands on long logs."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import gmean
from timing import PEAK_MEMORY, run_python, timed

from token_agents import fit, read_log, tune
from token_agents.support.text import aligned

RATES = (0.02, 0.1)
# The most for the geometric mean, and for any log.
TARGETS = {"tune": (0.81, 1.02), "no ack": (0.89, 1.05), "forecast": (0.76, 1.02)}


def ratios_to_periodic(log, rate):
    """Each rule's held-out result over periodic sending's."""
    with_acks = tune(log, rate, slot="row").replay
    without_acks = tune(log, rate, slot="row", ack=False).replay
    forecasts = tune(log, rate, slot="row", forecast=True).replay
    fitted = fit(log, rate, slot="row").replay
    if any(replay["chosen"].burst > 5 for replay in (with_acks, without_acks, forecasts)):
        raise SystemExit("a window is over its budget")
    return {
        "tune": with_acks["chosen"].mae / with_acks["periodic"].mae,
        "no ack": without_acks["chosen"].mae / without_acks["periodic"].mae,
        "forecast": forecasts["chosen"].mae / forecasts["periodic"].mae,
        "deadband": with_acks["deadband"].mae / with_acks["periodic"].mae,
        "fit": fitted["chosen"].mae / fitted["periodic"].mae,
        "fit's AoII": fitted["chosen"].cost / fitted["periodic"].cost,
    }


def report_quality(paths):
    """Print the ratios on each log and over them all. Return whether every target is met."""
    rows = {}
    for path in paths:
        log = read_log(path)
        for rate in RATES:
            rows[f"{Path(path).stem} {rate}"] = ratios_to_periodic(log, rate)
        print(f"done: {path}", file=sys.stderr)
    frame = pd.DataFrame(rows).T
    summary = frame.agg([gmean, "max"])
    print(pd.concat([frame, summary]).round(3).to_string())
    return all((summary[name] <= most).all() for name, most in TARGETS.items())


def run_command(name, path, rows):
    """The seconds and the peak megabytes of a whole command, start-up included."""
    arguments = [name, str(path), "--rate", "0.02", "--json"]
    code = f"from token_agents.cli import main; main({arguments}); print({PEAK_MEMORY})"
    seconds, output = timed(lambda: run_python(code))
    report, peak = output.splitlines()
    if json.loads(report)["slots"] != rows:
        raise SystemExit(f"{name} lost rows")
    return seconds, int(peak) / 1e6


def write_synthetic_log(path, rows):
    """An autoregressive series, with one reading a minute."""
    noise = np.random.default_rng(0).normal(size=rows)
    values = lfilter([1], [1, -0.99], noise).round(6)
    times = pd.date_range("2020", periods=rows, freq="min")
    pd.DataFrame({"time": times, "value": values}).to_csv(path, index=False)


def report_speed(rounds=3):
    """Print the commands' times. Return whether every target is met."""
    measurements = []
    with tempfile.TemporaryDirectory() as folder:
        short_log = Path(folder, "short.csv")
        long_log = Path(folder, "long.csv")
        write_synthetic_log(short_log, 10**5)
        write_synthetic_log(long_log, 10**6)
        for _ in range(1 + rounds):
            tune_short, _ = run_command("tune", short_log, 10**5)
            tune_long, megabytes = run_command("tune", long_log, 10**6)
            fit_long, _ = run_command("fit", long_log, 10**6)
            measurements.append((tune_short, tune_long, fit_long, megabytes))
    # The first round only fills the compiler's cache.
    tune_short, tune_long, fit_long, megabytes = np.transpose(measurements[1:])
    tune_short, tune_long, fit_long = np.median([tune_short, tune_long, fit_long], axis=1)

    rows = [
        ("tune over fit, on a million rows", tune_long / fit_long, 1),
        ("tune, a million rows over 100,000", tune_long / tune_short, 12),
        ("tune's peak memory, in MB", megabytes.max(), 1000),
    ]
    table = [[name, f"{value:.3g}", f"at most {most}"] for name, value, most in rows]
    print("\n".join(aligned(table)))
    print(f"tune: {tune_long:.1f} s; fit: {fit_long:.1f} s")
    return all(value <= most for _, value, most in rows)


if __name__ == "__main__":
    paths = sys.argv[1:]
    all_met = report_quality(paths) if paths else report_speed()
    sys.exit(0 if all_met else 1)
