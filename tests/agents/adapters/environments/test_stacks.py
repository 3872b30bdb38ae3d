"""Through any wrappers, a score is right or it is refused."""

import contextlib
import copy
import itertools
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.vector import AutoresetMode
from hypothesis import given, settings
from hypothesis import strategies as st
from references import AOII
from stacks import Cooldown, Halved, LiveMask, Lossy, Repeat, flipped, rollout, rule, transformed
from support import rounded

from token_agents import baseline, evaluate, simulate, solve
from token_agents.adapters.isolation.remote import local_copy

TRUTH = pytest.approx(evaluate(gym.make(AOII), rule).cost, abs=1e-9)


def endless(**parameters):
    return gym.make(AOII, max_episode_steps=-1, **parameters)


@pytest.mark.parametrize(
    ("wrap", "agent"),
    [
        (Halved, lambda o: rule(2 * o)),
        (LiveMask, lambda o: o[2] * rule(o)),
        (flipped, lambda o: not rule(o)),
        (lambda env: flipped(Halved(LiveMask(env))), lambda o: 1 - 2 * o[2] * rule(2 * o)),
        (lambda env: wrappers.NormalizeReward(wrappers.RecordEpisodeStatistics(env)), rule),
        (lambda env: wrappers.Autoreset(wrappers.TimeLimit(env, 7)), rule),
    ],
)
def test_wrappers_without_memory_give_the_exact_value(wrap, agent):
    assert evaluate(wrap(gym.make(AOII)), agent).cost == TRUTH


@pytest.mark.slow
@pytest.mark.parametrize("agent", [lambda o: rule(2 * o[:, :]), lambda o: rule(2 * o.reshape(2))])
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync", "async"])
def test_batches_give_the_exact_value(kind, mode, agent):
    options = {"autoreset_mode": mode}
    options = options if kind == "vector_entry_point" else {"vector_kwargs": options}
    envs = gym.make_vec(AOII, 2, kind, max_episode_steps=30, **options)
    try:
        assert evaluate(envs, lambda o: agent(o / 2)).cost == TRUTH
        if mode is AutoresetMode.NEXT_STEP:  # the only one that every version of the wrapper takes
            halved = wrappers.vector.TransformObservation(envs, lambda o: o / 2)
            assert evaluate(halved, agent).cost == TRUTH
    finally:
        envs.close()


MEMORY = {
    "FrameStackObservation": lambda env: wrappers.FrameStackObservation(env, 2),
    "DelayObservation": lambda env: wrappers.DelayObservation(env, 3),
    "TimeAwareObservation": lambda env: wrappers.TimeAwareObservation(
        wrappers.TimeLimit(env, 10**9)
    ),
    "StickyAction": lambda env: wrappers.StickyAction(env, 0.25),
    "NormalizeObservation": wrappers.NormalizeObservation,
    "Repeat": Repeat,
    "Lossy": Lossy,
    "Cooldown": Cooldown,
}


@pytest.mark.parametrize("culprit", list(MEMORY)[2:])  # the first two remember only a window
def test_memory_and_chance_are_refused_by_name(culprit):
    env = wrappers.RecordEpisodeStatistics(MEMORY[culprit](Halved(gym.make(AOII))))
    with pytest.raises(ValueError, match=rf"^{culprit} .*simulate\("):
        evaluate(env, lambda o: np.ravel(o)[1] > 3)


def test_a_rare_chance_is_refused():
    with pytest.raises(ValueError, match="Lossy"):
        evaluate(Lossy(gym.make(AOII), 0.002), rule)


@pytest.mark.slow
@pytest.mark.parametrize("culprit", ["DelayObservation", "Repeat", "Lossy", "Cooldown"])
def test_simulation_runs_the_real_wrappers(culprit):
    def make():
        return MEMORY[culprit](endless(alpha=0.3, b_max=2))

    def agent(observation):
        return observation[1] >= 2

    mean, error = rollout(make(), agent, 40_000)
    sampled = simulate(make(), agent, 1500, 8, confidence=0.999)
    assert sampled.interval[0] - 3 * error < mean < sampled.interval[1] + 3 * error
    assert simulate(make(), agent, 50, 2).cost == simulate(make(), agent, 50, 2).cost


@pytest.mark.slow
def test_simulation_goes_on_through_time_limits():
    """Starting again with empty buckets every 20 slots would cost far more."""
    exact = evaluate(gym.make(AOII), rule).cost
    env = wrappers.FrameStackObservation(gym.make(AOII, max_episode_steps=20), 2)
    low, high = simulate(env, lambda o: rule(o[-1]), 2000, 10, confidence=0.999).interval
    assert low < exact < high


@pytest.mark.slow
def test_a_policy_sees_through_an_encoding_but_not_through_a_long_delay():
    best = solve(endless())
    assert evaluate(wrappers.FlattenObservation(endless()), best.policy).cost == rounded(best.cost)
    greedy = baseline("greedy", endless())
    assert evaluate(flipped(endless()), greedy).rates == rounded((0,))
    delayed = wrappers.DelayObservation(endless(), 8)
    with pytest.raises(ValueError, match="DelayObservation"):
        evaluate(delayed, best.policy)
    assert simulate(delayed, best.policy, 2000, 10).interval[0] > 1.1 * best.cost


def test_a_function_with_memory_is_refused_and_simulated():
    count = itertools.count()

    def alternating(observation):
        return next(count) % 2

    with pytest.raises(ValueError, match="alternating gave two answers"):
        evaluate(gym.make(AOII), alternating)
    assert simulate(endless(b_max=None), alternating, 100, 2).rates == rounded((0.5,))


@pytest.mark.parametrize("score", [evaluate, lambda env, agent: simulate(env, agent, 30, 2)])
@pytest.mark.parametrize("wrap", [Halved, Lossy, wrappers.NormalizeObservation])
def test_scoring_leaves_everything_as_it_was(wrap, score):
    env = wrappers.RecordEpisodeStatistics(wrap(gym.make(AOII, max_episode_steps=9)))
    env.reset(seed=0)
    for _ in range(5):
        env.step(1)
    twin = copy.deepcopy(env)

    def generators():
        legacy = np.random.get_state()  # noqa: NPY002
        return pickle.dumps((random.getstate(), legacy, torch.get_rng_state().tolist()))

    before = generators()
    with contextlib.suppress(ValueError):
        score(env, lambda o: o[1] > 0 * random.random())
    assert generators() == before
    assert not env.length_queue
    for _ in range(4):
        mine, expected = env.step(1), twin.step(1)
        assert (mine[0].tolist(), mine[1:4]) == (expected[0].tolist(), expected[1:4])


STATELESS = {
    "halved": Halved,
    "mask": LiveMask,
    "flipped": flipped,
    "mirrored": lambda env: transformed(env, lambda o: o[::-1]),
    "coarse": lambda env: transformed(env, lambda o: o // 2),
    "rewards": wrappers.NormalizeReward,
}
FLAT = MEMORY | {
    "FrameStackObservation": lambda env: transformed(
        wrappers.FrameStackObservation(env, 2), np.ravel
    )
}


STACKS = st.lists(st.sampled_from([*STATELESS] * 4 + [*FLAT]), max_size=4), st.integers(0, 99)


@pytest.mark.slow
@settings(max_examples=12)
@given(*STACKS)
def test_any_stack_agrees_with_a_rollout_or_is_refused(names, seed):
    check_stack(names, seed)


@pytest.mark.slow
@settings(max_examples=200)
@given(*STACKS)
def test_many_more_stacks(names, seed):
    check_stack(names, seed)


def check_stack(names, seed):
    env = Halved(endless(alpha=0.3, b_max=2, delta_max=6))
    for name in names:
        env = (STATELESS | FLAT)[name](env)
    weights = np.random.default_rng(seed).normal(size=env.observation_space.shape)

    def agent(observation):
        return np.sin(observation @ weights + seed) > 0

    try:
        cost = evaluate(env, agent).cost
    except ValueError:
        assert FLAT.keys() & names
        return
    mean, error = rollout(env, agent, 8000)
    assert cost == pytest.approx(mean, abs=5 * error + 1e-9)


class Numbered(gym.Wrapper):
    def __init__(self, env, number):
        super().__init__(env)
        self.number = number

    def __hash__(self):
        return self.number


def test_a_workers_outermost_layer_is_not_taken_for_anothers_inner_one():
    """A hash is usually an address, and forked workers may use one address for different layers."""

    def make(inner, outer):
        return lambda: Numbered(Numbered(gym.make(AOII), inner), outer)

    envs = gym.vector.AsyncVectorEnv([make(1, 2), make(2, 1)], context="fork")
    try:
        assert [env.number for env in local_copy(envs).envs] == [2, 1]
    finally:
        envs.close()
