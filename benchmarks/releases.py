"""Time the planner and `tune` beside an earlier commit, in alternating processes.

    python benchmarks/releases.py e0d89b7

The exit code is 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from settings import AOII, SCARCE, TWO_RATE, different_sensors, random_setting
from timing import PEAK_MEMORY, run_process, seconds_text, timed

# Each piece of work, with the least allowed ratio of the earlier time to ours.
TARGETS = {
    "1,000 sensors that differ": 10,
    "ten million states": 1,
    "scarce": 1,
    "random": 1,
    "tune": 1,
}


def solve_all(settings):
    from token_agents import solve

    return sum(solve(gym.make(env_id, **parameters)).cost for env_id, parameters in settings)


def relaxed_bound(sensors):
    from token_agents import solve_relaxed

    env = gym.make("TokenFleet-v0", sensors=sensors, channels=len(sensors) // 10)
    return solve_relaxed(env).lower_bound


def tune_all(sizes):
    """The slots that were tuned on. The rules themselves differ between releases."""
    from token_agents import tune

    walk = np.random.default_rng(0).normal(size=max(sizes)).cumsum()
    return sum(tune(walk[:size], rate).split for size in sizes for rate in (0.02, 0.1))


def measure(name):
    """In a process of its own: the seconds, the answer and the peak memory."""
    warnings.simplefilter("ignore")
    # Enough work to load the kernels, even where that is decided by a stopwatch.
    for _ in range(3):
        solve_all([(AOII, {"b_max": 200, "delta_max": 300}), (TWO_RATE, {"b_max": 60})])
    if name == "scarce":
        work = partial(solve_all, SCARCE)
    elif name == "tune":
        tune_all([1000])
        work = partial(tune_all, [10**3, 10**4, 10**5, 10**6])
    elif name == "random":
        work = partial(solve_all, [random_setting(seed) for seed in range(500)])
    elif name == "ten million states":
        work = partial(solve_all, [(TWO_RATE, {"b_max": 500})])
    else:
        work = partial(relaxed_bound, different_sensors())
    print(json.dumps([*timed(work), eval(PEAK_MEMORY)]))


def check_out(commit, folder):
    archive = Path(folder, "source.tar")
    subprocess.run(["git", "archive", "-o", archive, commit, "agents", "token_envs"], check=True)
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    Path(folder, "agents").rename(Path(folder, "token_agents"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", choices=TARGETS, help="run this piece of work alone")
    parser.add_argument("--measure", choices=TARGETS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)

    all_met = True
    with tempfile.TemporaryDirectory() as folder:
        check_out(options.commit, folder)
        for name in [options.only] if options.only else TARGETS:
            target = TARGETS[name]
            run = partial(run_process, sys.executable, __file__, options.commit, "--measure", name)
            earlier, earlier_answer, earlier_memory = json.loads(run(PYTHONPATH=folder))
            ours, answer, memory = json.loads(run())
            if abs(answer - earlier_answer) > 1e-5:
                raise SystemExit(f"{name}: the answers differ, {answer} against {earlier_answer}")
            is_met = earlier / ours >= target
            all_met &= is_met
            print(
                f"{name}: {seconds_text(ours)} against {seconds_text(earlier)}, a ratio of "
                f"{earlier / ours:.3g} (target: {target}, {'met' if is_met else 'MISSED'}); "
                f"{memory / 1e6:.0f} MB against {earlier_memory / 1e6:.0f} MB",
                flush=True,
            )
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
