import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st
from oracles import trap_env
from references import AOII, FLEET, SENSORS, TWO_RATE

from token_agents import Policy, RecordRegret, evaluate, simulate, solve, train
from token_agents.planning.solver import optimal_values_and_gains
from token_envs import System
from token_envs.env import TokenEnv


def play(env, policy, steps, seed=0):
    observation, info = env.reset(seed=seed)
    for _ in range(steps):
        observation, _, _, truncated, info = env.step(policy(observation))
        if truncated:
            observation, info = env.reset()
    return info


def threshold(observation):
    return (observation[..., -1] >= 8).astype(int)


def test_regret_runs_on_across_episodes():
    env, total = RecordRegret(gym.make(AOII)), 0
    for seed in range(3):
        assert env.reset(seed=seed)[1]["regret"] == pytest.approx(total, abs=1e-3)
        for _ in range(100):
            _, reward, _, _, info = env.step(0)
            total += -reward - 5.968154
    assert info["regret"] == pytest.approx(total, abs=1e-3)


def test_the_optimum_has_no_expected_regret_however_often_it_is_reset():
    env = RecordRegret(gym.make(AOII, max_episode_steps=50))
    info = play(env, solve(env).policy, 1010)
    assert (info["expected_regret"], info["resets"]) == (pytest.approx(0, abs=1e-6), 20)
    assert (env.resets, list(env.violation)) == (20, [0])


def test_expected_regret_grows_by_the_exact_gap():
    env = RecordRegret(gym.make_vec(AOII, 200, max_episode_steps=10**6))
    observations, _ = env.reset(seed=0)
    for _ in range(3000):
        observations, *_, info = env.step(threshold(observations))
    exact = evaluate(gym.make(AOII), lambda o: o[1] >= 8).absolute_gap
    assert env.expected_regret.mean() / 3000 == pytest.approx(exact, rel=0.03)
    assert env.regret.std() > 10 * env.expected_regret.std()
    assert np.array_equal(info["expected_regret"], env.expected_regret)


@pytest.mark.parametrize("autoreset", list(AutoresetMode)[:2])
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync", "async"])
def test_a_batch_charges_each_step_once_and_no_reset(mode, autoreset):
    """In this system, idling costs 1 more than sending, and nothing else matters."""
    system = System(
        fields={"x": range(1)},
        transition=lambda state, send: {0: 1},
        cost=lambda state, send: 3 - send,
        start=0,
        budgets=[],
    )
    if mode == "vector_entry_point":
        from token_envs.vector import TokenVectorEnv

        envs = TokenVectorEnv(system, num_envs=2, max_episode_steps=4, autoreset_mode=autoreset)
    else:
        kind = gym.vector.SyncVectorEnv if mode == "sync" else gym.vector.AsyncVectorEnv
        makers = [lambda: gym.wrappers.TimeLimit(TokenEnv(system), 4)] * 2
        envs = kind(makers, autoreset_mode=autoreset)
    env = RecordRegret(envs)
    env.reset(seed=0)
    for _ in range(10):
        env.step(np.array([0, 1]))
    steps = 8 if autoreset is AutoresetMode.NEXT_STEP else 10
    assert env.expected_regret == pytest.approx([steps, 0])
    assert env.regret == pytest.approx([steps, 0])
    assert list(env.resets) == [2, 2]
    env.close()


def test_without_buckets_overspending_is_a_violation_and_earns_no_credit():
    env = RecordRegret(gym.make(AOII, b_max=None))
    play(env, lambda observation: 1, 500)
    assert env.violation == pytest.approx([500 * (1 - 0.1)])
    assert env.regret < 0 < env.expected_regret


@pytest.mark.parametrize("name", ["model_based", "q_learning", "ppo", "psrl", "ucrl2"])
def test_a_learners_steps_are_counted(name):
    env = RecordRegret(gym.make(AOII, b_max=1, delta_max=6))
    train(name, env, steps=640)
    assert env.expected_regret > 1
    assert env.regret != 0


def test_a_copy_adds_to_the_original_but_scoring_and_pickles_do_not():
    env = RecordRegret(gym.make(TWO_RATE))
    twin = copy.deepcopy(env)
    play(twin, lambda observation: 0, 100)
    assert env.expected_regret == twin.expected_regret > 0
    play(pickle.loads(pickle.dumps(twin)), lambda observation: 0, 100)
    evaluate(env, threshold)
    simulate(twin, threshold, slots=10, runs=2)
    assert env.expected_regret == twin.expected_regret


def test_a_fleet_has_a_regret_and_no_expected_one():
    env = RecordRegret(gym.make(FLEET, sensors=SENSORS[:2]))
    info = play(env, lambda observation: 0, 50)
    assert (env.expected_regret, "expected_regret" in info) == (None, False)
    assert env.regret > 0


@pytest.mark.filterwarnings("ignore:this score is decided by")
@given(st.integers(0, 5000))
def test_the_long_run_mean_of_the_charges_is_the_gap_even_with_traps(seed):
    env = trap_env(seed)
    model = env.unwrapped.model
    table = np.random.default_rng(seed).integers(2, size=model.layout.shape)
    score = evaluate(env, Policy(model.layout, table.astype(float)))
    optimal = optimal_values_and_gains(model)
    mean = np.vdot(score.occupancy, optimal.regrets)
    assert mean == pytest.approx(score.cost - score.optimum, abs=1e-6)
