import csv

import gymnasium as gym
import numpy as np
import pytest
from references import AOII, FLEET, SENSORS

from token_agents import BenchmarkResults, RecordRegret, benchmark
from token_agents.benchmarking import report


def recording(make, totals):
    """An agent that acts at random, and notes what `RecordRegret` makes of that."""

    def agent(env, checkpoints, seed):
        own = RecordRegret(make(env))
        own.reset(seed=seed)
        own.action_space.seed(seed)
        steps = 0
        for checkpoint in checkpoints:
            while steps < checkpoint:
                own.step(own.action_space.sample())
                steps += getattr(own, "num_envs", 1)
            totals.append((np.sum(own.expected_regret), np.sum(own.violation)))
            yield (lambda observation: 0), env
        own.close()

    return agent


@pytest.mark.parametrize("task", ["aoii", "aoii-no-buckets"])
@pytest.mark.parametrize(
    "make",
    [
        lambda env: env,
        lambda env: gym.make_vec(env.spec, 4, max_episode_steps=9),
        lambda env: gym.make_vec(env.spec, 2, "async"),
    ],
)
def test_each_checkpoint_has_what_the_wrapper_records(run, make, task):
    totals = []
    curve = run(recording(make, totals), task)["curve"]
    recorded = [(point["regret"], *point["violation"]) for point in curve]
    assert np.array(recorded) == pytest.approx(np.array(totals))
    assert 0 < recorded[0][0] < recorded[1][0]


def test_a_list_of_policies_has_the_regret_of_the_first_steps(run):
    totals = []
    agent = recording(lambda env: env, totals)
    curve = run(lambda *arguments: list(agent(*arguments)))["curve"]
    assert [point["regret"] for point in curve] == pytest.approx([total for total, _ in totals])


def test_steps_with_other_buckets_and_fleets_have_no_regret(run):
    other = run(recording(lambda env: gym.make(AOII, b_max=2), []))
    fleet = run("q_learning", gym.make(FLEET, sensors=SENSORS[:2]))
    for cell in (other, fleet):
        assert [point["regret"] for point in cell["curve"]] == [None, None]


@pytest.mark.parametrize(
    "name",
    ["model_based", pytest.param("q_learning", marks=pytest.mark.slow), "ppo", "psrl", "ucrl2"],
)
def test_an_unbroken_run_is_never_reset(run, name):
    task = gym.wrappers.RecordEpisodeStatistics(gym.make(AOII, b_max=1, max_episode_steps=50))
    steps = 16_000 if name == "q_learning" else 200  # enough for two copies
    assert run(name, task, steps)["curve"][-1]["resets"] >= 3
    last = run(name, task, steps, unbroken=True)["curve"][-1]
    assert (last["resets"], last["regret"] > 0) == (0, True)


def test_the_report_has_regrets_with_intervals_and_a_plot(tmp_path):
    arguments = tmp_path, ["model_based", "greedy"], ["aoii", "aoii-no-buckets"]
    results = benchmark(*arguments, seeds=3, steps=200, jobs=1)
    regrets = results.regrets("aoii", "model_based")[200]
    high = regrets.mean() + 4.302653 * regrets.std(ddof=1) / 3**0.5
    for text in (report.as_text(results), (tmp_path / "summary.md").read_text()):
        assert f"{regrets.mean():,.0f} (" in text
        assert f" to {high:,.0f})" in text
        assert "aoii-no-buckets, violation 1" in text
    assert (tmp_path / "regret.png").exists()
    with (tmp_path / "results.csv").open() as file:
        assert [float(row["regret"]) for row in csv.DictReader(file)] == [
            row["regret"] for row in results.rows
        ]
    with pytest.raises(ValueError, match="unbroken was False, is now True"):
        benchmark(*arguments, seeds=3, steps=200, jobs=1, unbroken=True)


def stacked(env, checkpoints, seed):
    return (lambda frames: frames[-1][1] >= 8), gym.wrappers.FrameStackObservation(env, 2)


def coin(env, checkpoints, seed):
    rng = np.random.default_rng(seed)
    return lambda observation: int(observation[1] >= 8 or rng.random() < 1e-3)


def test_an_agent_behind_a_frame_stack_is_scored_exactly(tmp_path, no_report):
    results = benchmark(tmp_path, [stacked], ["aoii"], seeds=1, steps=100, jobs=1)
    assert (results.rows[0]["cost"], results.exact) == (pytest.approx(6.33258, abs=1e-5), True)


def test_an_agent_with_no_table_is_sampled_and_marked(tmp_path, no_report):
    benchmark(tmp_path, [coin], ["aoii"], seeds=1, steps=100, jobs=1)
    results = BenchmarkResults.load(tmp_path)
    (row,) = results.rows
    assert row["cost"] == pytest.approx(6.33258, abs=0.05)
    assert row["interval"][0] < row["cost"] < row["interval"][1]
    assert (row["caveats"][0].kind, results.exact) == ("sampled", False)
    assert "Sampled, as the agent" in report.as_text(results)
