"""Measure schedules on the built-in mix: `sizes FIGURE.png`, or `learners`."""

import argparse

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from token_agents import baseline, simulate, solve_relaxed, train
from token_agents.learning.registry import LEARNERS
from token_agents.support import style
from token_agents.support.text import aligned
from token_agents.support.workers import run_all

FLEET = "token_envs:TokenFleet-v0"
SIZES = (10, 30, 100, 300, 1000)
SCHEDULES = ("index", "whittle", "oldest_first", "max_weight", "round_robin", "random")


def gap_to_bound(name, size):
    """The gap, and the ends of its interval."""
    env = gym.make(FLEET, n_sensors=size, channels=size // 10)
    found = simulate(env, solve_relaxed(env).policy if name == "index" else baseline(name, env))
    return np.array([found.cost, *found.interval]) / found.lower_bound - 1


def plain_ppo(env, seed):
    """MaskablePPO on the joint observation, with nothing shared between sensors."""
    from sb3_contrib import MaskablePPO
    from stable_baselines3.common.vec_env import VecNormalize

    from token_agents.sb3 import VecEnvAdapter

    batch = VecNormalize(VecEnvAdapter(gym.make_vec(env.spec, 64)), norm_obs=False)
    model = MaskablePPO(
        "MlpPolicy", batch, lambda left: 2e-3 * left, 64, 1024, 5, gae_lambda=0.8, seed=seed
    )
    return model.learn(1_000_000)


def above_index(name, seed):
    env = gym.make(FLEET, n_sensors=12, observation="scaled")
    policy = (
        train(name, env, seed=seed, progress=False) if name in LEARNERS else plain_ppo(env, seed)
    )
    return simulate(env, policy).cost / simulate(env, solve_relaxed(env).policy).cost - 1


def grid(work, rows, columns):
    jobs = [(row, column) for row in rows for column in columns]
    found = run_all(lambda job: work(*job), jobs, -1, "measuring", True)
    return dict(zip(rows, np.split(np.array(found), len(rows)), strict=True))


def sizes(path):
    style.check_path(path)
    figure, table = Figure((6.4, 4), layout="constrained"), [["sensors", *map(str, SIZES)]]
    axes = figure.subplots()
    for k, (name, gaps) in enumerate(grid(gap_to_bound, SCHEDULES, SIZES).items()):
        table.append([name, *(f"{gap:.2%} ± {high - gap:.2%}" for gap, _, high in gaps)])
        style.band(axes, SIZES, gaps, k)
        axes.lines[-1].set_label(name)
    style.gap_axes(axes, linear=1e-4)
    axes.set(
        xlabel="sensors, with a channel for every ten", ylabel="gap to the bound", ylim=(1e-4, 1.5)
    )
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    style.save(figure, path)
    return table


def learners(seeds):
    found = grid(above_index, [*LEARNERS, "plain MaskablePPO"], range(seeds))
    rows = [[name, f"{np.median(gaps):.2%}", f"{gaps.max():.2%}"] for name, gaps in found.items()]
    return [["above the index policy", "median", "worst"], *rows]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["sizes", "learners"])
    parser.add_argument("figure", nargs="?", default="fleet_sizes.png")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    table = sizes(options.figure) if options.what == "sizes" else learners(options.seeds)
    print("\n".join(aligned(table)))
