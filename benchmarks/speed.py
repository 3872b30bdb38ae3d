"""Time token-envs beside its peers, check that the answers agree, and print the ratios.

Each round runs ours and the peer back to back. A ratio is that of the median times, and its range
is over the rounds. In a solve, both sides build their model inside the timed call. The exit code is
1 if a target is missed.
"""

import argparse
import shutil
import sys
import tempfile
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import peers
import shapes
from settings import AOI, AOII, SCARCE, TWO_RATE, different_sensors, random_setting
from timing import PEAK_MEMORY, run_process, run_python, seconds_text, timed

from token_agents import (
    evaluate,
    simulate,
    solve,
    solve_constrained,
    solve_relaxed,
    train,
    whittle_indices,
)
from token_agents.support.text import aligned
from token_envs import System, register

FLEET = "TokenFleet-v0"
TAXI = max(name for name in gym.registry if name.startswith("Taxi-"))
COMMAND = shutil.which("token-envs", path=Path(sys.executable).parent)
SOLVE = (
    "import gymnasium, token_agents;"
    "token_agents.solve(gymnasium.make('token_envs:TokenTwoRateAoI-v0', b_max={}))"
)
SOLVE_GARNET = (
    f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import shapes, speed;"
    "speed.shape_optimum(shapes.garnet({}))"
)
GROUPS = ("planner", "shapes", "stepping", "start", "fleets")
CONSTRAINED_OPTIMUM = 3.398720  # of the two-rate system, which very large buckets reach


class Race(NamedTuple):
    """Our seconds and a peer's for one piece of work. `target` is the least allowed peer / ours."""

    name: str
    ours: float
    peer: float
    target: float | None = None


def optimum(env_id, **parameters):
    best = solve(gym.make(env_id, **parameters))
    if not best.cost - best.lower_bound <= 1e-6:
        raise SystemExit(f"{env_id} {parameters} is not certified: {best}")
    return best.cost


def two_rate(b_max):
    """The work of solving the two-rate system."""
    return partial(optimum, TWO_RATE, b_max=b_max)


def race_solvers(name, ours, peer, target=None, repeats=3):
    """Ours is timed before and after the peer, in case the machine's speed drifts."""
    before = timed(ours, repeats)
    theirs = timed(peer)
    after = timed(ours, repeats)
    if abs(before.result - theirs.result) > 1e-5:
        raise SystemExit(f"{name}: the answers differ, {before.result} against {theirs.result}")
    return Race(name, (before.seconds + after.seconds) / 2, theirs.seconds, target)


def seconds_to_solve(settings):
    return [
        timed(partial(optimum, env_id, **parameters)).seconds for env_id, parameters in settings
    ]


def planner_races(quick):
    small = race_solvers("17,640 states : Storm", two_rate(20), partial(peers.storm, 20), 50)
    yield small
    yield Race(
        "slowest of 13 scarce : Storm at 17,640", max(seconds_to_solve(SCARCE)), small.peer, 1
    )
    yield race_solvers(
        "17,640 states : mdpsolver", two_rate(20), lambda: peers.mdpsolver(peers.two_rate(20))
    )
    yield race_solvers(
        "17,640 states : SciPy RVIA", two_rate(20), lambda: peers.scipy_rvia(peers.two_rate(20))
    )
    yield race_solvers(
        "AoII, 60,501 states : SciPy LU",
        partial(optimum, AOII, b_max=200, delta_max=300),
        lambda: peers.scipy_policy_iteration(peers.aoii(200, 300)),
        target=20,
    )
    if not quick:
        yield from large_planner_races(storm_small=small.peer)


def large_planner_races(storm_small):
    medium = race_solvers("67,240 states : Storm", two_rate(40), partial(peers.storm, 40), 200)
    yield medium
    yield Race("676,000 states : ours at 67,240", timed(two_rate(129)).seconds, medium.ours, 1 / 30)

    seconds = sorted(seconds_to_solve(map(random_setting, range(500))))
    yield Race("median of 500 random : Storm at 17,640", seconds[250], storm_small)
    yield Race("6th slowest of 500 random : Storm at 17,640", seconds[-6], storm_small)
    yield Race("slowest of 500 random : Storm at 17,640", seconds[-1], storm_small, 1)

    for b_max, states, target in ((160, "1,036,840", 2), (500, "10,040,040", 0.5)):
        seconds, cost = timed(two_rate(b_max))
        if abs(cost - CONSTRAINED_OPTIMUM) > 1e-6:
            raise SystemExit(f"b_max={b_max} gave {cost}, not {CONSTRAINED_OPTIMUM}")
        yield Race(f"{states} states : Storm at 67,240", seconds, medium.peer, target)


def env_of(shape):
    system = System(
        fields={"s": range(len(shape.cost))},
        actions=len(shape.matrices),
        transition=shape.matrices,
        cost=shape.cost,
        start=shape.start or 0,
        budgets=[],
    )
    gym.registry.pop("Shape-v0", None)
    register("Shape-v0", system)
    return gym.make("Shape-v0")


def shape_optimum(shape):
    return solve(env_of(shape), discount=shape.discount).cost


def races_on(name, shape, target=None, with_mdpsolver=False):
    """Against plain value iteration, perhaps against mdpsolver, and `evaluate` against `solve`."""
    ours = partial(shape_optimum, shape)
    repeats = 1 if len(shape.cost) > 200_000 else 2
    plain = partial(peers.value_iteration, shape)
    yield race_solvers(f"{name} : value iteration", ours, plain, target, repeats)
    if with_mdpsolver:
        peer = partial(peers.mdpsolver_gain, shape.matrices, shape.cost)
        yield race_solvers(f"{name} : mdpsolver", ours, peer, 3, repeats=1)

    env = env_of(shape)
    solving = timed(partial(solve, env, discount=shape.discount))
    scoring = timed(partial(evaluate, env, solving.result.policy, discount=shape.discount))
    yield Race(f"evaluate, {name} : solve", scoring.seconds, solving.seconds, target and 1)


def shape_races(quick):
    garnets = list(races_on("garnet(100,000)", shapes.garnet(100_000), 0.5, with_mdpsolver=True))
    yield from garnets
    for size in ((12, 4), (40, 3), (200, 2)):
        yield from races_on(f"queues{size}", shapes.queues(*size), 2, with_mdpsolver=True)
    yield from races_on("sticky garnet(20,000)", shapes.sticky(20_000))
    yield from races_on("Taxi at 0.99", shapes.toy_text("Taxi", 0.99))
    yield from races_on("FrozenLake 8x8 at 0.99", shapes.toy_text("FrozenLake8x8", 0.99))
    yield from races_on("FrozenLake 100x100 at 0.9999", shapes.frozen_lake(100, 0.9999))
    if not quick:
        million, scoring = races_on("garnet(1,000,000)", shapes.garnet(1_000_000), 0.5)
        yield from (million, scoring)
        yield Race("garnet(1,000,000) : ours at 100,000", million.ours, garnets[0].ours, 1 / 20)


def single_step_seconds(env_id, steps=50_000):
    env = gym.make(env_id)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()

    def run():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return timed(run).seconds / steps


def batched_step_seconds(env_id, steps=2000, copies=1024):
    """For each copy."""
    envs = gym.make_vec(env_id, copies, "vector_entry_point")
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(2, size=(steps, copies))

    def run():
        for batch in actions:
            envs.step(batch)

    return timed(run).seconds / actions.size


def stepping_and_scoring_races():
    env = gym.make(TWO_RATE, b_max=20)
    policy = solve(env).policy
    evaluate(env, policy)  # from now on the optimum is known
    scoring = timed(partial(evaluate, env, policy), 5).seconds
    yield Race("evaluate, 17,640 states : solve", scoring, timed(two_rate(20), 3).seconds)

    batched = batched_step_seconds(TWO_RATE)
    yield Race("one step : Taxi", single_step_seconds(TWO_RATE), single_step_seconds(TAXI), 2)
    yield Race("batched step : CartPole", batched, batched_step_seconds("CartPole-v1"), 3)

    env = gym.make(TWO_RATE)
    learning = timed(partial(train, "q_learning", env, 1e6, progress=False)).seconds
    yield Race("Q-learning step : batched step", learning / 1e6, batched, 0.1)
    policy = solve(env).policy
    sampling = timed(partial(simulate, env, policy, slots=20_000, runs=400, warmup=0)).seconds
    yield Race("simulate step : batched step", sampling / (20_000 * 400), batched)
    bisection = timed(partial(solve_constrained, env, "triangle_bisection"), 3).seconds
    yield Race("triangle bisection : 1 s", bisection, 1.0, 1)


def race_processes(name, ours, peer, target, repeats=5):
    pairs = [(timed(ours).seconds, timed(peer).seconds) for _ in range(repeats)]
    return Race(name, *np.median(pairs, axis=0), target)


def start_up_races():
    yield race_processes(
        "import : import gymnasium",
        partial(run_python, "import token_envs"),
        partial(run_python, "import gymnasium"),
        target=1 / 1.3,
    )
    yield race_processes(
        "token-envs solve : bare imports",
        partial(run_process, COMMAND, "solve", AOII),
        partial(run_python, "import gymnasium, scipy.sparse"),
        target=1 / 3,
    )


def fleet_races():
    env = gym.make(FLEET, n_sensors=1000, channels=100)
    env.reset(seed=0)
    actions = np.random.default_rng(0).integers(1001, size=(999, 100))

    def run():
        for action in actions:
            env.step(action)

    sensor_step = timed(run, 3).seconds / (len(actions) * 1000)
    yield Race(
        "a sensor's step, of 1,000 : batched step", sensor_step, batched_step_seconds(AOI), 0.5
    )
    making = timed(lambda: gym.make(FLEET, n_sensors=10_000, channels=1000).reset(), 3).seconds
    yield Race("making 10,000 sensors : 1 s", making, 1.0)
    yield whittle_race()

    def bound_seconds(**parameters):
        return timed(lambda: solve_relaxed(gym.make(FLEET, channels=100, **parameters))).seconds

    all_different = bound_seconds(sensors=different_sensors())
    yield Race("bound of 1,000 kinds : of the mix", all_different, bound_seconds(n_sensors=1000))


def whittle_race():
    env = gym.make(AOI, b_max=None, delta_max=1000)
    bandit = peers.aoi_bandit(1000, 0.8)
    peers.whittle(*peers.aoi_bandit(10, 0.8))  # the peer compiles too
    ours = timed(lambda: whittle_indices(env, progress=False).table, 5)
    theirs = timed(partial(peers.whittle, *bandit), 3)
    if not np.allclose(ours.result, theirs.result, rtol=1e-5):
        raise SystemExit("the Whittle indices differ")
    return Race("Whittle, 1,000 states : markovianbandit", ours.seconds, theirs.seconds, 10)


def one_round(options):
    groups = {
        "planner": partial(planner_races, options.quick),
        "shapes": partial(shape_races, options.quick),
        "stepping": stepping_and_scoring_races,
        "start": start_up_races,
        "fleets": fleet_races,
    }
    for name in options.only or groups:
        yield from groups[name]()


def compile_seconds():
    """What compiling the sweeps adds to a process."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(run_python, SOLVE.format(20), NUMBA_CACHE_DIR=cache)
        cold = timed(run).seconds
        warm = timed(run).seconds
    return cold - warm


def warm_up():
    """Load every kernel that is timed."""
    optimum(AOII, b_max=200)
    for shape in (shapes.queues(100, 2), shapes.garnet(250_000)):
        shape_optimum(shape)
    env = gym.make(TWO_RATE, b_max=10)
    simulate(env, solve(env).policy, 10, 2)
    solve_constrained(env, "triangle_bisection")
    train("q_learning", env, 100, progress=False)


def report_races(races_by_name):
    """Print the table, and return whether every target is met."""
    table = [["ours : peer", "ours", "peer", "peer / ours", "range", "target", ""]]
    all_met = True
    for name, races in races_by_name.items():
        ours = np.median([race.ours for race in races])
        peer = np.median([race.peer for race in races])
        ratios = [race.peer / race.ours for race in races]
        row = [name, seconds_text(ours), seconds_text(peer), f"{peer / ours:.3g}"]
        row.append(f"{min(ratios):.3g} to {max(ratios):.3g}")

        target = races[0].target
        if target is None:
            row += ["", ""]
        else:
            is_met = peer / ours >= target
            row += [f"{target:.3g}", "met" if is_met else "MISSED"]
            all_met &= is_met
        table.append(row)
    print("\n".join(aligned(table)))
    return all_met


def report_memory():
    """Print the peak memory of whole processes, and return whether every target is met."""
    base, tenfold, million, ten_million = (
        int(run_python(f"{SOLVE.format(b_max)}; print({PEAK_MEMORY})"))
        for b_max in (40, 129, 160, 500)
    )
    print(f"peak memory: {base / 1e6:.0f} MB at 67,240 states;")
    print(f"  {tenfold / base:.2f} times that at 676,000 (target: at most 12);")
    print(f"  {million / 1e6:.0f} MB at 1,036,840 (target: under 1,000);")
    print(f"  {ten_million / 1e6:.0f} MB at 10,040,040 (target: under 4,000)")
    small, large = (
        int(run_python(f"{SOLVE_GARNET.format(size)}; print({PEAK_MEMORY})"))
        for size in (100_000, 1_000_000)
    )
    print(
        f"  {small / 1e6:.0f} MB and {large / 1e6:.0f} MB on the garnets (target: at most 12 times)"
    )
    return tenfold <= 12 * base and million < 1e9 and ten_million < 4e9 and large <= 12 * small


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="leave out the large models")
    parser.add_argument("--only", nargs="+", choices=GROUPS, help="run these groups alone")
    parser.add_argument("--fleets", dest="only", action="store_const", const=["fleets"])
    options = parser.parse_args()

    warnings.filterwarnings("ignore", "the optimal policy spends")
    compiling = compile_seconds()
    warm_up()
    races_by_name = defaultdict(list)
    for number in range(1, options.rounds + 1):
        for race in one_round(options):
            races_by_name[race.name].append(race)
            print(f"round {number} of {options.rounds}: {race.name}", file=sys.stderr)

    all_met = report_races(races_by_name)
    print(f"compiling the planner: {compiling:.1f} s")
    if not (options.quick or options.only) and sys.platform == "linux":
        all_met &= report_memory()
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
