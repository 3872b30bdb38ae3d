"""Time token-envs beside its peers, check that the answers agree, and print the ratios.

Each round runs ours and the peer back to back, and a ratio is taken within the round. In a solve,
both sides build their model inside the timed call. The exit code is 1 if a target is missed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from itertools import chain
from pathlib import Path

import gymnasium as gym
import numpy as np
import peers
from settings import AOII, SCARCE, TWO_RATE, random_setting

import token_envs  # noqa: F401  (registers the ids)
from token_agents import (
    evaluate,
    simulate,
    solve,
    solve_constrained,
    solve_relaxed,
    train,
    whittle_indices,
)
from token_agents.planning.fast import sweep_kernels
from token_agents.support.text import aligned

AOI, FLEET = "TokenAoI-v0", "TokenFleet-v0"
TAXI = gym.spec(max(name for name in gym.registry if name.startswith("Taxi-"))).id
COMMAND = shutil.which("token-envs", path=Path(sys.executable).parent)
SOLVE = (
    "import gymnasium, token_agents;"
    "token_agents.solve(gymnasium.make('token_envs:TokenTwoRateAoI-v0', b_max={}))"
)
PEAK = "int(next(s for s in open('/proc/self/status') if 'VmHWM' in s).split()[1]) * 1024"


def optimum(env_id, **parameters):
    best = solve(gym.make(env_id, **parameters))
    if not best.cost - best.lower_bound <= 1e-6:
        raise SystemExit(f"{env_id} {parameters} is not certified: {best}")
    return best.cost


def timed(work, repeats=1):
    """The median seconds of `work`, and its result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return np.median(seconds), result


def single_step(env_id, steps=50_000):
    env = gym.make(env_id)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()

    def run():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return timed(run)[0] / steps


def batched_step(env_id, steps=2000, copies=1024):
    envs = gym.make_vec(env_id, copies, "vector_entry_point")
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=(steps, copies))

    def run():
        for batch in actions:
            envs.step(batch)

    return timed(run)[0] / actions.size


def process(*command, **variables):
    run = subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return run.stdout


def python(code, **variables):
    return process(sys.executable, "-c", code, **variables)


def peak_bytes(b_max):
    """The peak memory of a whole process that solves the model. Linux only."""
    return int(python(f"{SOLVE.format(b_max)}; print({PEAK})"))


def first_and_later():
    """A command's seconds with an empty compiler cache, and with a full one."""
    command = COMMAND, "solve", TWO_RATE, "--set", "b_max=20"
    with tempfile.TemporaryDirectory() as empty:
        pairs = [
            (
                timed(lambda i=i: process(*command, NUMBA_CACHE_DIR=f"{empty}/{i}"))[0],
                timed(lambda: process(*command))[0],
            )
            for i in range(3)
        ]
    return np.median(pairs, axis=0)


def one_round(quick):
    """Yield (work, ours, peer or reference, least allowed peer / ours)."""

    def race(name, ours, peer, target=None):
        seconds, cost = timed(ours, 3)
        peer_seconds, peer_cost = timed(peer)
        if abs(cost - peer_cost) > 1e-5:
            raise SystemExit(f"{name}: the answers differ, {cost} against {peer_cost}")
        return name, (seconds + timed(ours, 3)[0]) / 2, peer_seconds, target

    def small():
        return optimum(TWO_RATE, b_max=20)

    def each(settings):
        return [timed(lambda s=setting: optimum(s[0], **s[1]))[0] for setting in settings]

    yield (first := race("17,640 states : Storm", small, lambda: peers.storm(20), 40))
    yield "slowest of 13 scarce : Storm at 17,640", max(each(SCARCE)), first[2], 1
    yield race("17,640 states : mdpsolver", small, lambda: peers.mdpsolver(peers.two_rate(20)))
    yield race("17,640 states : SciPy RVIA", small, lambda: peers.scipy_rvia(peers.two_rate(20)))
    yield race(
        "AoII, 60,501 states : SciPy LU",
        lambda: optimum(AOII, b_max=200, delta_max=300),
        lambda: peers.scipy_policy_iteration(peers.aoii(200, 300)),
        20,
    )
    if not quick:
        medium = race(
            "67,240 states : Storm",
            lambda: optimum(TWO_RATE, b_max=40),
            lambda: peers.storm(40),
            250,
        )
        yield medium
        tenfold = timed(lambda: optimum(TWO_RATE, b_max=129))[0]
        yield "676,000 states : ours at 67,240", tenfold, medium[1], 1 / 30
        seconds = np.sort(each(map(random_setting, range(500))))
        for name, rank, target in (
            ("median", 250, None),
            ("6th slowest", -6, None),
            ("slowest", -1, 1),
        ):
            yield f"{name} of 500 random : Storm at 17,640", seconds[rank], first[2], target
        for b_max, states, target in ((160, "1,036,840", 2), (500, "10,040,040", 0.5)):
            seconds, cost = timed(lambda b_max=b_max: optimum(TWO_RATE, b_max=b_max))
            if abs(cost - 3.398720) > 1e-6:
                raise SystemExit(f"b_max={b_max} gave {cost}, not 3.398720")
            yield f"{states} states : Storm at 67,240", seconds, medium[2], target

    env = gym.make(TWO_RATE, b_max=20)
    policy = solve(env).policy
    evaluate(env, policy)
    scoring = timed(lambda: evaluate(env, policy), 5)[0]
    yield "evaluate, 17,640 states : solve", scoring, timed(small, 3)[0], None

    env, batched = gym.make(TWO_RATE), batched_step(TWO_RATE)
    policy = solve(env).policy
    yield "one step : Taxi", single_step(TWO_RATE), single_step(TAXI), 2
    yield "batched step : CartPole", batched, batched_step("CartPole-v1"), 3
    learning = timed(lambda: train("q_learning", env, 1e6, progress=False))[0] / 1e6
    yield "Q-learning step : batched step", learning, batched, 0.1
    sampling = timed(lambda: simulate(env, policy, warmup=0))[0] / 8e6
    yield "simulate step : batched step", sampling, batched, None
    bisection = timed(lambda: solve_constrained(env, "triangle_bisection"), 3)[0]
    yield "triangle bisection : 1 s", bisection, 1.0, 1

    def starts(ours, peer):
        pairs = [(timed(ours)[0], timed(lambda: python(peer))[0]) for _ in range(5)]
        return np.median(pairs, axis=0)

    imports = starts(lambda: python("import token_envs"), "import gymnasium")
    yield "import : import gymnasium", *imports, 1 / 1.3
    commands = starts(lambda: process(COMMAND, "solve", AOII), "import gymnasium, scipy.sparse")
    yield "token-envs solve : bare imports", *commands, 1 / 3
    yield "first token-envs solve : a later one", *first_and_later(), 1 / 1.5


def fleet_round():
    """As `one_round`."""
    env = gym.make(FLEET, n_sensors=1000, channels=100)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(1001, size=(999, 100))
    step = timed(lambda: [env.step(action)[1] for action in actions], 3)[0] / 999 / 1000
    yield "a sensor's step, of 1,000 : batched step", step, batched_step(AOI), 0.5
    building = timed(lambda: gym.make(FLEET, n_sensors=10_000, channels=1000).reset(), 3)[0]
    yield "making 10,000 sensors : 1 s", building, 1.0, None

    env, bandit = gym.make(AOI, b_max=None, delta_max=1000), peers.aoi_bandit(1000, 0.8)
    peers.whittle(*peers.aoi_bandit(10, 0.8))
    ours, table = timed(lambda: whittle_indices(env, progress=False).table, 5)
    peer, theirs = timed(lambda: peers.whittle(*bandit), 3)
    if not np.allclose(table, theirs, rtol=1e-5):
        raise SystemExit("the Whittle indices differ")
    yield "Whittle, 1,000 states : markovianbandit", ours, peer, 10

    def bound(**parameters):
        return timed(lambda: solve_relaxed(gym.make(FLEET, channels=100, **parameters)))[0]

    draws = np.random.default_rng(0).uniform((0.3, 0.1, 1), (1, 0.4, 3), (1000, 3)).tolist()
    sensors = [{"id": AOI, "p_s": p, "alpha": rate, "weight": w} for p, rate, w in draws]
    yield "bound of 1,000 kinds : of the mix", bound(sensors=sensors), bound(n_sensors=1000), None


def seconds_text(seconds):
    unit, name = next(
        pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "us"), (1e-9, "ns")) if seconds >= pair[0]
    )
    return f"{seconds / unit:.3g} {name}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="leave out the large models")
    parser.add_argument("--fleets", action="store_true", help="time the fleets alone")
    options = parser.parse_args()

    warnings.filterwarnings("ignore", "the optimal policy spends")
    code = f"import {sweep_kernels.__name__} as k; k.deferred.compile(); {SOLVE.format(20)}"
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (timed(lambda: python(code, NUMBA_CACHE_DIR=cache))[0] for _ in range(2))
    sweep_kernels.deferred.compile()
    optimum(AOII, b_max=200)
    env = gym.make(TWO_RATE, b_max=10)
    simulate(env, solve(env).policy, 10, 2)
    solve_constrained(env, "triangle_bisection")
    train("q_learning", env, 100, progress=False)

    results = defaultdict(list)
    for done in range(options.rounds):
        rows = chain(() if options.fleets else one_round(options.quick), fleet_round())
        for name, ours, peer, target in rows:
            results[name, target].append((ours, peer))
            print(f"round {done + 1} of {options.rounds}: {name}", file=sys.stderr)

    table, verdicts = [["ours : peer", "ours", "peer", "peer / ours", "range", "target", ""]], []
    for (name, target), pairs in results.items():
        ours, peer = np.transpose(pairs)
        ratios = peer / ours
        verdicts.append(target is None or np.median(ratios) >= target)
        times = [seconds_text(np.median(side)) for side in (ours, peer)]
        spread = [f"{np.median(ratios):.3g}", f"{ratios.min():.3g} to {ratios.max():.3g}"]
        goal = (
            ["", ""] if target is None else [f"{target:.3g}", "met" if verdicts[-1] else "MISSED"]
        )
        table.append([name, *times, *spread, *goal])
    print("\n".join(aligned(table)))
    print(f"compiling the planner: {cold - warm:.1f} s")
    if not (options.quick or options.fleets) and sys.platform == "linux":
        base, tenfold, million, most = (peak_bytes(b_max) for b_max in (40, 129, 160, 500))
        verdicts += [tenfold <= 12 * base, million < 1e9, most < 4e9]
        print(f"peak memory: {base / 1e6:.0f} MB at 67,240 states;")
        print(f"  {tenfold / base:.2f} times that at 676,000 (target: at most 12);")
        print(f"  {million / 1e6:.0f} MB at 1,036,840 (target: under 1,000);")
        print(f"  {most / 1e6:.0f} MB at 10,040,040 (target: under 4,000)")
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
