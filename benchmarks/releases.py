"""Time this code beside an earlier commit, in alternating processes.

    python benchmarks/releases.py b65fd37

The exit code is 1 if anything has become over 10% slower.
"""

import argparse
import json
import os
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
from timing import PEAK_MEMORY, run_process, run_python, seconds_text, timed

import token_agents as ta
import token_envs  # noqa: F401  (registers the ids)

SLOWEST = 1.1  # our time over the earlier one
SECONDS_TO_A_ROUND = 2  # quick work is repeated for so long
LONG = 5  # seconds, beside which loading the kernels hardly counts
IDS = [f"Token{name}-v0" for name in ("AoII", "AoI", "VAoI", "TwoRateAoI", "HARQ", "Power")]
DEFAULTS = [(env_id, {}) for env_id in IDS]
LARGE = [(TWO_RATE, {"b_max": 100})]
SMALL_FLEET = [{"id": "TokenAoI-v0", "b_max": 2, "delta_max": 8, "count": 3}]


def total(measure, settings):
    """The sum of a measure over new environments, so that no optimum is known already."""
    return sum(measure(gym.make(env_id, **parameters)) for env_id, parameters in settings)


def solved(env):
    return ta.solve(env).cost


def scored(name, **options):
    return lambda env: ta.evaluate(env, ta.baseline(name, env), **options).cost


def sampled(name):
    return lambda env: ta.simulate(env, ta.baseline(name, env), 5000).cost


def scored_function(env):
    return ta.evaluate(env, lambda observation: int(observation[-1] % 2)).cost


def explained(env):
    return ta.explain(env, ta.baseline("greedy", env)).totals["sending"]


def valued(env):
    best = ta.solve(env)
    return np.nanmax(best.values) + ta.evaluate(env, best.policy).values.min()


def trained(env):
    return sum(ta.train(name, env).table.mean() for name in ("q_learning", "model_based"))


def relaxed_bound():
    sensors = different_sensors()
    env = gym.make("TokenFleet-v0", sensors=sensors, channels=len(sensors) // 10)
    return ta.solve_relaxed(env).lower_bound


def tune_all():
    """The slots that were tuned on. The rules themselves may differ between releases."""
    walk = np.random.default_rng(0).normal(size=10**5).cumsum()
    return sum(ta.tune(walk[:size], rate).split for size in (10**3, 10**5) for rate in (0.02, 0.1))


def gradients():
    import jax

    from token_agents.jax import oracle

    exact = oracle(gym.make(TWO_RATE))
    table = np.full(exact.masks.shape, 0.5)
    gradient = jax.grad(exact.cost)
    return sum(float(gradient(table).max()) for _ in range(30))


def new_process(code):
    return float(
        run_python(f"import gymnasium as gym, token_envs, token_agents as ta; print({code})")
    )


# Each gives a number, on which both commits must agree.
WORK = {
    "a first solve": partial(new_process, f"ta.solve(gym.make('{AOII}')).cost"),
    "a first evaluate": partial(new_process, f"ta.evaluate(gym.make('{AOII}'), lambda o: 1).cost"),
    "the solve command": lambda: len(
        run_python(f"from token_agents.cli import main; main(['solve', '{AOII}'])")
    ),
    "solve, defaults": partial(total, solved, DEFAULTS),
    "solve, no buckets": partial(total, solved, [(env_id, {"b_max": None}) for env_id in IDS]),
    "solve, scarce": partial(total, solved, SCARCE),
    "solve, random": partial(total, solved, [random_setting(seed) for seed in range(60)]),
    "solve, ten million states": partial(total, solved, [(TWO_RATE, {"b_max": 500})]),
    "policy iteration": partial(
        total, lambda env: ta.solve(env, "policy_iteration").cost, [(TWO_RATE, {"b_max": 20})]
    ),
    "evaluate a function": partial(total, scored_function, DEFAULTS),
    "evaluate a table": partial(total, scored("greedy"), DEFAULTS),
    "evaluate a table, large": partial(total, scored("greedy"), LARGE),
    "evaluate an episode": partial(total, scored("greedy", horizon=1000), DEFAULTS),
    "evaluate uniform": partial(total, scored("uniform"), DEFAULTS),
    "evaluate uniform, large": partial(
        total,
        scored("uniform"),
        [(TWO_RATE, {"b_max": 20}), (AOII, {"b_max": 100, "delta_max": 200})],
    ),
    "explain": partial(total, explained, DEFAULTS),
    "explain, large": partial(total, explained, LARGE),
    "values": partial(total, valued, DEFAULTS),
    "gradients": gradients,
    "simulate a table": partial(total, sampled("greedy"), DEFAULTS),
    "simulate uniform": partial(total, sampled("uniform"), DEFAULTS),
    "train": partial(total, trained, DEFAULTS[:1]),
    "a small fleet under round robin": partial(
        total, scored("round_robin"), [("TokenFleet-v0", {"sensors": SMALL_FLEET})]
    ),
    "1,000 sensors that differ": relaxed_bound,
    "tune": tune_all,
}


def measure(name):
    """In a process of its own: the least seconds, the answer and the peak memory."""
    warnings.simplefilter("ignore")
    first = timed(WORK[name])
    seconds = [first.seconds]
    while first.seconds < LONG and sum(seconds[1:]) < SECONDS_TO_A_ROUND:
        seconds.append(timed(WORK[name]).seconds)
    print(json.dumps([min(seconds), float(first.result), eval(PEAK_MEMORY)]))


def check_out(commit, folder):
    archive = Path(folder, "source.tar")
    subprocess.run(["git", "archive", "-o", archive, commit, "agents", "token_envs"], check=True)
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    Path(folder, "agents").rename(Path(folder, "token_agents"))


def compare(name, commit, folder, rounds):
    """Print the least time of each side over the rounds. Return whether ours is quick enough."""
    run = partial(run_process, sys.executable, __file__, commit, "--measure", name)
    sides = [{"PYTHONPATH": folder}, {}]
    results = [[json.loads(run(**side)) for side in sides] for _ in range(rounds)]
    (earlier, earlier_answer, earlier_memory), (ours, answer, memory) = np.min(results, axis=0)
    if abs(answer - earlier_answer) > 1e-5:
        raise SystemExit(f"{name}: the answers differ, {answer} against {earlier_answer}")
    is_met = ours / earlier <= SLOWEST
    print(
        f"{name}: {seconds_text(ours)} against {seconds_text(earlier)}, a ratio of "
        f"{ours / earlier:.2f}{'' if is_met else ' (MISSED)'}; "
        f"{memory / 1e6:.0f} MB against {earlier_memory / 1e6:.0f} MB",
        flush=True,
    )
    return is_met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", choices=WORK, nargs="+", help="run these pieces of work alone")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--measure", choices=WORK, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        os.chdir(tempfile.gettempdir())  # a new process must not import from this clone
        return measure(options.measure)

    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # imports are timed too
    with tempfile.TemporaryDirectory() as folder:
        check_out(options.commit, folder)
        met = [
            compare(name, options.commit, folder, options.rounds) for name in options.only or WORK
        ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
