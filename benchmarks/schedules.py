"""Measure schedules on the built-in mix: `sizes FIGURE.png`, or `learners`."""

import argparse

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from token_agents import baseline, simulate, solve_relaxed, train
from token_agents.learning.registry import FLEET_LEARNERS
from token_agents.support import style
from token_agents.support.text import aligned
from token_agents.support.workers import run_all

FLEET = "token_envs:TokenFleet-v0"
SIZES = (10, 30, 100, 300, 1000)
SCHEDULES = ("index", "whittle", "oldest_first", "max_weight", "round_robin", "random")


def gap_to_bound(name, n_sensors):
    """A schedule's gap, and the ends of its interval."""
    env = gym.make(FLEET, n_sensors=n_sensors, channels=n_sensors // 10)
    policy = solve_relaxed(env).policy if name == "index" else baseline(name, env)
    estimate = simulate(env, policy)
    return np.array([estimate.cost, *estimate.interval]) / estimate.lower_bound - 1


def plain_ppo(env, seed):
    """MaskablePPO on the joint observation, with nothing shared between sensors."""
    from sb3_contrib import MaskablePPO
    from stable_baselines3.common.vec_env import VecNormalize

    from token_agents.sb3 import VecEnvAdapter

    envs = VecNormalize(VecEnvAdapter(gym.make_vec(env.spec, 64)), norm_obs=False)
    model = MaskablePPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda share_left: 2e-3 * share_left,
        n_steps=64,
        batch_size=1024,
        n_epochs=5,
        gae_lambda=0.8,
        seed=seed,
    )
    return model.learn(1_000_000)


def above_index_policy(name, seed):
    """How much more a learner's schedule costs than the true index policy."""
    env = gym.make(FLEET, n_sensors=12, observation="scaled")
    if name in FLEET_LEARNERS:
        policy = train(name, env, seed=seed, progress=False)
    else:
        policy = plain_ppo(env, seed)
    index_policy = solve_relaxed(env).policy
    return simulate(env, policy).cost / simulate(env, index_policy).cost - 1


def measure_grid(measure, names, values):
    """For each name, an array of `measure(name, value)` over the values."""
    pairs = [(name, value) for name in names for value in values]
    results = run_all(lambda pair: measure(*pair), pairs, jobs=-1, label="measuring", progress=True)
    return dict(zip(names, np.split(np.array(results), len(names)), strict=True))


def sizes(path):
    """Draw each schedule's gap against the fleet's size, and return the table."""
    style.check_path(path)
    gaps_by_schedule = measure_grid(gap_to_bound, SCHEDULES, SIZES)
    table = [["sensors", *map(str, SIZES)]]
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for number, (name, gaps) in enumerate(gaps_by_schedule.items()):
        table.append([name, *(f"{gap:.2%} ± {high - gap:.2%}" for gap, _, high in gaps)])
        style.band(axes, SIZES, gaps, number)
        axes.lines[-1].set_label(name)
    style.log_percent_axes(axes, linear_below=1e-4)
    axes.set_xlabel("sensors, with a channel for every ten")
    axes.set_ylabel("gap to the bound")
    axes.set_ylim(1e-4, 1.5)
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    style.save(figure, path)
    return table


def learners(seeds):
    """The table of each learner's cost above the index policy."""
    names = [*FLEET_LEARNERS, "plain MaskablePPO"]
    table = [["above the index policy", "median", "worst"]]
    for name, gaps in measure_grid(above_index_policy, names, range(seeds)).items():
        table.append([name, f"{np.median(gaps):.2%}", f"{gaps.max():.2%}"])
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["sizes", "learners"])
    parser.add_argument("figure", nargs="?", default="fleet_sizes.png")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    table = sizes(options.figure) if options.what == "sizes" else learners(options.seeds)
    print("\n".join(aligned(table)))
