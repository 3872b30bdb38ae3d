import copy
import json
import pickle
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from fleets import TINY, VARIED, fleet, joint_tables
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from references import AOI, FLEET, HARQ
from scipy.stats import chisquare
from stable_baselines3.common import env_checker
from support import rounded

from token_envs import tables


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observation", ["discrete", "scaled"])
@pytest.mark.parametrize("parameters", [{}, {"sensors": VARIED, "channels": 2}])
def test_both_checkers_pass(parameters, observation):
    env = gym.make(FLEET, **parameters, observation=observation)
    check_env(env.unwrapped, skip_render_check=bool(parameters))
    env_checker.check_env(env)


def test_the_spec_is_json_and_gives_the_same_fleet():
    env = fleet(VARIED, 2)
    again = gym.make(EnvSpec.from_json(json.dumps(json.loads(env.spec.to_json()))))
    assert again.unwrapped.model.digest == env.unwrapped.model.digest


@pytest.mark.parametrize(("channels", "action"), [(1, 2), (2, [2, 1]), (2, [1, 1])])
def test_a_step_follows_the_product_of_the_sensors_laws(channels, action):
    env = fleet(channels=channels).unwrapped
    sets, moves, costs, _, seen = joint_tables(env)
    state, sends = seen.tolist().index([1, 2, 1, 1]), sets.index(tuple(np.isin([1, 2], action)))
    env.reset(seed=0)
    counts = Counter()
    for _ in range(3000):
        env.place([1, 2, 1, 1])
        observation, reward, *_, info = env.step(action)
        counts[tuple(observation)] += 1
    assert reward == rounded(-costs[sends, state]) == -info["sensor_costs"] @ [1, 2] / 2
    assert info["sent"].tolist() == info["cost"].tolist() == list(sets[sends])
    chances, found = moves[sends, state], np.array([counts[tuple(o)] for o in seen])
    assert chisquare(found[chances > 0], 3000 * chances[chances > 0]).pvalue > 1e-3


def test_a_masked_pick_idles_or_raises():
    env = fleet(channels=2)
    _, info = env.reset(seed=0)
    assert env.action_space.sample(info["action_mask"]).tolist() == [0, 0]
    assert env.unwrapped.action_masks().tolist() == [True, False, False] * 2
    *_, info = env.step([1, 0])
    assert (info["invalid_action"], info["sent"].any()) == (True, False)
    strict = fleet(strict=True)
    strict.reset(seed=0)
    with pytest.raises(ValueError, match="sensor 2"):
        strict.step(2)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_batch_is_its_single_fleets_side_by_side(mode):
    parameters = {"sensors": VARIED, "channels": 2, "max_episode_steps": 30}
    native = gym.make_vec(FLEET, 3, autoreset_mode=mode, **parameters)
    plain = gym.make_vec(FLEET, 3, "sync", {"autoreset_mode": mode}, **parameters)
    assert np.array_equal(native.reset(seed=5)[0], plain.reset(seed=5)[0])
    native.action_space.seed(0)
    for step in range(70):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), plain.step(actions)
        assert np.array_equal(ours[3], theirs[3])
        if step < 29:  # later episodes draw from other streams
            assert all(map(np.array_equal, ours[:4], theirs[:4]))


def test_copies_go_on_alike():
    env = fleet(VARIED, 2)
    env.reset(seed=1)
    ends = [
        [each.step([4, t % 4])[0].tolist() for t in range(50)]
        for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env)
    ]
    assert ends[0] == ends[1] == ends[2]


def test_a_huge_fleet_builds_each_kind_once():
    env = gym.make(FLEET, n_sensors=10_000, channels=1000, render_mode="ansi")
    assert len(env.unwrapped.model.kinds) == 5
    assert env.reset(seed=0)[0].shape == (20_000,)
    assert env.step(np.arange(1000))[4]["sensor_costs"].shape == (10_000,)
    assert 2 < len(env.render().splitlines()) < 100


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"n_sensors": 10**9}, "n_sensors must be .*100,000"),
        ({"sensors": [{"id": AOI, "count": 10**12}]}, "the limit is 100,000"),
        ({"channels": 0}, "channels must be"),
        ({"chanels": 2}, "did you mean 'channels'"),
        ({"sensors": []}, "one or more"),
        ({"sensors": [AOI]}, "a dict with an id"),
        ({"sensors": TINY, "n_sensors": 3}, "leave it out"),
        ({"sensors": [{"id": HARQ}]}, "two actions"),
        ({"sensors": [{"id": "CartPole-v1"}]}, "unknown id"),
        ({"sensors": [{"id": AOI, "weight": -1}]}, "weight of sensors"),
        ({"sensors": [*TINY, {"id": AOI, "p_s": 2}]}, r"sensors\[2\]: p_s"),
        ({"sensors": [{"id": AOI, "b_max": None}]}, "give it a bucket"),
    ],
)
def test_bad_fleets(parameters, message):
    with pytest.raises(ValueError, match=message):
        gym.make(FLEET, **parameters)


@pytest.mark.parametrize("action", [3, -1, 0.5, [1, 2], "1"])
def test_bad_actions(action):
    env = fleet().unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match="a sensor from 1 to 2"):
        env.step(action)


def test_a_fleet_past_the_limit_is_refused_before_any_table_is_built(monkeypatch):
    monkeypatch.setattr(tables, "transition_rows", lambda *_: pytest.fail("a table was built"))
    sensors = [{"id": "TokenAoI-v0", "delta_max": 10**6 - i} for i in range(11)]
    with pytest.raises(ValueError, match=r"10,999,945 states in all; the limit"):
        gym.make("TokenFleet-v0", sensors=sensors)
