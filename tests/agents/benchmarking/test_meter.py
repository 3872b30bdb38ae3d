import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from references import AOII
from stable_baselines3 import PPO
from stacks import rule
from support import rounded

from token_agents import benchmark, evaluate, simulate
from token_agents.benchmarking import plot, report
from token_agents.benchmarking.allowance import Allowance
from token_envs.env import TokenEnv


def drive(env, steps):
    env.reset(seed=0)
    for _ in range(steps):
        truncated = env.step(env.action_space.sample())[3]
        if truncated is True:
            env.reset()


ROUTES = {
    "given": (lambda env: env, 60),
    "unwrapped": (lambda env: env.unwrapped, 60),
    "copied": (copy.deepcopy, 60),
    "pickled": (lambda env: pickle.loads(pickle.dumps(env)), 60),
    "made": (lambda env: gym.make(AOII, b_max=2), 60),
    "batch": (lambda env: gym.make_vec(env.spec, 3), 180),
    "resets are no steps": (lambda env: gym.make_vec(env.spec, 3, max_episode_steps=9), 162),
    "sync": (lambda env: SyncVectorEnv([lambda: copy.deepcopy(env)] * 2), 120),
    "forked": (lambda env: gym.make_vec(env.spec, 2, "async"), 120),
    "spawned": (lambda env: AsyncVectorEnv([lambda: env] * 2, context="spawn"), 120),
    "another system": (lambda env: gym.make("TokenAoI-v0"), 0),
}


@pytest.mark.parametrize("route", ROUTES)
def test_steps_are_counted_on_every_route(run, route):
    build, expected = ROUTES[route]

    def agent(env, checkpoints, seed):
        own = build(env)
        drive(own, 60)
        own.close()
        return rule, env

    cell = run(agent)
    assert (cell["error"], cell["curve"][0]["taken"]) == (None, expected)
    assert TokenEnv.tap is None


def test_scoring_is_not_counted(run):
    def agent(env, checkpoints, seed):
        for _ in checkpoints:
            drive(env, 50)
            evaluate(env, rule), simulate(env, rule, 10, 2)
            yield rule

    assert [point["taken"] for point in run(agent)["curve"]] == [50, 100]


@pytest.mark.parametrize("learner", ["model_based", "q_learning", "ppo"])
def test_the_learners_keep_within_each_checkpoint(run, learner):
    curve = run(learner, steps=1000)["curve"]
    assert all(point["steps"] - 32 < point["taken"] <= point["steps"] for point in curve)


def test_an_overrun_fails_and_keeps_what_came_before(run):
    def agent(env, checkpoints, seed):
        drive(env, 100)
        yield rule
        drive(env, 4900)
        yield rule

    cell = run(agent)
    assert "took 5,000 steps, and its budget is 200" in cell["error"]
    assert [point["taken"] for point in cell["curve"]] == [100]


def test_fresh_environments_in_turn_are_no_batch(run):
    def agent(env, checkpoints, seed):
        for _ in range(30):
            drive(gym.make(env.spec), 100)
        return rule

    assert "took 3,000 steps" in run(agent)["error"]


@pytest.mark.slow
def test_whole_rollouts_pass_and_are_recorded(tmp_path):
    def agent(env, checkpoints, seed):
        model = PPO("MlpPolicy", env, n_epochs=1, batch_size=2048, seed=seed)
        for before, mark in zip([0, *checkpoints], checkpoints, strict=False):
            yield model.learn(mark - before, reset_num_timesteps=False)

    results = benchmark(tmp_path, [agent], ["aoii"], seeds=1, steps=200, jobs=1)
    assert [(row["steps"], row["taken"]) for row in results.rows] == [(100, 2048), (200, 4096)]
    assert "agent took up to 4,096 steps" in report.as_text(results)
    for figure in (plot.curves_figure(results), plot.iqm_figure(results)):
        assert list(figure.axes[0].lines[0].get_xdata()) == [2048, 4096]


def test_a_list_is_counted_at_its_end_alone(run):
    def agent(env, checkpoints, seed):
        drive(env, 200)
        return [rule] * len(checkpoints)

    assert [point["taken"] for point in run(agent)["curve"]] == [None, 200]


@pytest.mark.parametrize(
    ("taken", "passes"),
    [
        ([100, 200, 510], True),
        ([100, 200, 511], False),
        ([110, 220, 530], True),
        ([110, 220, 531], False),
        ([500, 500, 500], True),
    ],
)
def test_the_rule(taken, passes):
    allowance = Allowance([100, 200, 500])
    for count in taken[:-1]:
        allowance.check(count, rollout=10)
    if passes:
        allowance.check(taken[-1], rollout=10)
    else:
        with pytest.raises(ValueError, match=f"took {taken[-1]} steps"):
            allowance.check(taken[-1], rollout=10)


def test_rates_and_overspending(tmp_path):
    def always(env, checkpoints, seed):
        return lambda _: 1

    tasks = {"free": gym.make(AOII, b_max=None), "buckets": gym.make(AOII)}
    results = benchmark(tmp_path, [always], tasks, seeds=1, steps=100, jobs=1)
    free, buckets = results.rows
    assert (free["rates"], free["overspend"], free["gap"]) == (
        rounded([1]),
        pytest.approx(9),
        np.inf,
    )
    assert (buckets["rates"], buckets["overspend"]) == ([pytest.approx(0.1)], 0)
    assert "overspent on free in 1 run(s), by up to 900%" in report.as_text(results)
    assert "taken,rates,overspend" in (tmp_path / "results.csv").read_text().splitlines()[0]
