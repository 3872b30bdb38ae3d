import json

import gymnasium as gym
import numpy as np
import pytest
from fleets import VARIED, fleet
from hypothesis import given
from hypothesis import strategies as st
from references import FLEET
from support import rounded

from token_agents import FleetPolicy, Policy, baseline, evaluate, solve, solve_relaxed
from token_agents.policies.fleets.schedules import highest


def made(name, env):
    planner = {"table": solve, "index": solve_relaxed}.get(name)
    return planner(env).policy if planner else baseline(name, env)


@given(st.lists(st.integers(0, 4), min_size=1, max_size=9), st.integers(1, 11))
def test_the_highest_positive_ranks_send_and_the_first_of_equals(ranks, channels):
    order = sorted((i for i, rank in enumerate(ranks) if rank), key=lambda i: -ranks[i])
    wanted = ([i + 1 for i in order] + [0] * channels)[:channels]
    assert highest(np.array([ranks]), channels).tolist() == [wanted]


@pytest.mark.parametrize("name", ["index", "round_robin", "random", "oldest_first"])
@pytest.mark.parametrize("observation", ["discrete", "scaled"])
def test_a_schedule_never_picks_what_is_masked(name, observation):
    env = fleet(VARIED, 2, strict=True, observation=observation)
    policy, (seen, _), sent = made(name, env), env.reset(seed=0), 0
    for _ in range(200):
        action = policy(seen)
        seen, *_, info = env.step(action)
        assert np.count_nonzero(action) == info["sent"].sum()
        sent += info["sent"]
    assert sent.all()


@pytest.mark.parametrize("name", ["table", "index", "round_robin", "random", "whittle"])
def test_saving_and_loading(name, tmp_path):
    env = fleet()
    (policy := made(name, env)).save(tmp_path / "policy.json")
    for loaded in (
        FleetPolicy.load(tmp_path / "policy.json", env),
        Policy.load(tmp_path / "policy.json"),
    ):
        assert loaded.origin == policy.origin
        assert evaluate(env, loaded).cost == rounded(evaluate(env, policy).cost)
    with pytest.raises(ValueError, match="10 sensors"):
        FleetPolicy.load(tmp_path / "policy.json", gym.make(FLEET))


@pytest.mark.parametrize(
    "damage",
    [
        {"version": 99},
        {"channels": 0},
        {"sensors": [0, 7]},
        {"kinds": []},
        {"rule": "magic"},
        {"indices": []},
        {"indices": [{"values": [1], "counts": [10**15]}] * 2},
        {"indices": [{"values": ["x"], "counts": [6]}] * 2},
    ],
    ids=str,
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    solve_relaxed(fleet()).policy.save(path := tmp_path / "policy.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(ValueError, match=r"policy\.json"):
        FleetPolicy.load(path)


def test_a_bad_observation_names_its_sensor():
    with pytest.raises(ValueError, match="sensor 2's observation"):
        solve_relaxed(fleet()).policy([0, 1, 0, 9])
