import json

import gymnasium as gym
import numpy as np
import pytest
from oracles import wide_env
from references import AOII, TWO_RATE
from support import DATA

from token_agents import Policy, baseline, evaluate, solve, train
from token_agents.policies.plot import policy_figure
from token_envs import Budget, System
from token_envs.env import TokenEnv

SAMPLE = DATA / "policy_v1.json"


def test_acting():
    policy = solve(gym.make(AOII)).policy
    assert [policy([1, 15]), policy([1, 16]), policy([0, 30])] == [0, 1, 0]
    batch = np.array([[5, 3], [5, 4], [5, 9]])
    assert policy.predict(batch)[0].tolist() == [0, 1, 1]
    assert policy.predict(batch, action_masks=[[1, 1], [1, 1], [1, 0]])[0].tolist() == [0, 1, 0]
    for observation in ([6, 0], [-1, 0], [1, 2.5], [1], [1, 2, 3]):
        with pytest.raises(ValueError, match=r"tokens 0\.\.5, age 0\.\.30"):
            policy(observation)


def test_a_randomised_policy_draws_and_repeats():
    policy, batch = baseline("random", gym.make(AOII)), np.tile([3, 3], (5000, 1))
    first = policy.predict(batch)[0]
    assert first.mean() == pytest.approx(0.1, abs=0.015)
    policy.seed(0)
    assert np.array_equal(policy.predict(batch)[0], first)


def test_a_ragged_policy_is_marked():
    layout = gym.make(AOII, b_max=1, delta_max=3).unwrapped.layout
    assert "1*" in str(Policy(layout, [0, 0, 0, 0, 0, 1, 0, 1]).thresholds)


@pytest.mark.parametrize("variant", [{}, {"b_max": None}, {"refill": "steady", "b_max": (1, 2)}])
def test_round_trip(tmp_path, variant):
    env = gym.make(TWO_RATE, q=np.float64(0.3), **variant)
    best = solve(env)
    best.policy.save(tmp_path / "policy.json")
    loaded = Policy.load(tmp_path / "policy.json", env)
    assert np.array_equal(loaded.table, best.policy.table)
    again = gym.make(loaded.origin["env_id"], **loaded.origin["parameters"])
    assert evaluate(again, loaded).cost == pytest.approx(best.cost, abs=1e-9)


def test_another_state_space_is_refused():
    for env in (gym.make(AOII, b_max=6), gym.make(TWO_RATE), gym.make(AOII, b_max=None)):
        with pytest.raises(ValueError, match="the policy is for the state space"):
            evaluate(env, Policy.load(SAMPLE))
        with pytest.raises(ValueError, match="the policy is for the state space"):
            Policy.load(SAMPLE, env)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "format version 5"),
        ({"format": "other"}, "not a policy file"),
        ({"table": {"values": [2], "counts": [186]}}, "a table entry must be"),
        ({"table": {"values": [1], "counts": [10**15]}}, "must have 186 entries"),
        ({"table": {}}, "no entry 'values'"),
        ({"fields": [["tokens", 0, 10**9], ["age", 0, 30]]}, "the limit"),
        ({"fields": 3}, "damaged"),
    ],
)
def test_damaged_files(tmp_path, change, message):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        Policy.load(tmp_path / "bad.json")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("b_max", [3, None])
def test_any_number_of_actions_is_saved_whole(seed, b_max, tmp_path):
    layout = wide_env(seed, b_max).layout
    policy = Policy(
        layout, np.random.default_rng(0).dirichlet([1] * len(layout.actions), layout.size)
    )
    policy.save(tmp_path / "p.json")
    loaded = Policy.load(tmp_path / "p.json")
    assert np.array_equal(loaded.table, policy.table)
    assert np.array_equal(loaded.layout.masks, layout.masks)
    assert not policy.probabilities[~layout.masks].any()
    observation = layout.observations()[-1]
    counts = np.bincount(policy.predict([observation] * 20_000)[0], minlength=len(layout.actions))
    assert counts / 20_000 == pytest.approx(policy.probabilities[tuple(observation)], abs=0.015)


def test_two_plain_actions_are_still_saved_as_version_1(tmp_path):
    solve(gym.make(AOII)).policy.save(tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["version"] == 1


def test_several_actions_print_where_each_begins():
    lines = str(solve(gym.make("TokenHARQ-v0")).policy.thresholds).splitlines()
    assert lines[5].split(None, 2) == ["1", "0", "idle 1, new 12"]
    assert lines[6].split(None, 2) == ["1", "1", "idle 1, retransmit 6"]


def channel_seen_on_sending():
    """A state whose age is not above `since` cannot follow a failure."""

    def step(s, send):
        good, older = 0.5 + (s.last - 0.5) * 0.4**s.since, min(s.age + 1, 60)
        if send:
            return [((1, 1, 1), good), ((older, 0, 1), 1 - good)]
        return {(older, s.last, min(s.since + 1, 10)): 1}

    system = System(
        fields={"age": range(1, 61), "last": range(2), "since": range(1, 11)},
        transition=step,
        cost=lambda s, send: s.age,
        start=(1, 1, 1),
        budgets=[Budget(0.3)],
    )
    return TokenEnv(system, b_max=None)


def test_thresholds_read_only_the_states_that_can_be_reached(tmp_path):
    env = channel_seen_on_sending()
    best = solve(env).policy
    best.save(tmp_path / "policy.json")
    scored = evaluate(env, lambda o: best.table[o[0] - 1, o[1], o[2] - 1]).policy
    for policy in (best, Policy.load(tmp_path / "policy.json"), scored):
        assert (policy.thresholds[0, 1], policy.thresholds[0, 2]) == (14, 7)
        assert policy.thresholds.exact[0, :2].all()
    learned = train("q_learning", env, 100).thresholds
    assert all(age is None or age >= since for (_, since), age in learned.items())


def test_a_picture_marks_the_states_that_cannot_be_reached():
    def legend_of(env):
        (legend,) = policy_figure(solve(env).policy, "").legends
        return [text.get_text() for text in legend.get_texts()]

    assert "cannot be reached" in legend_of(channel_seen_on_sending())
    assert "cannot be reached" not in legend_of(gym.make(AOII))
