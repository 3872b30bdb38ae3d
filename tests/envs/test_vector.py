import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from references import AOII, TWO_RATE


def rollout(envs, steps):
    return np.array([envs.step(np.full(envs.num_envs, t % 2))[0] for t in range(steps)])


@pytest.mark.parametrize("observation", ["discrete", "scaled"])
@pytest.mark.parametrize("mode", [{}, {"autoreset_mode": AutoresetMode.SAME_STEP}])
def test_matches_gymnasiums_own_batch_in_form(mode, observation):
    shared = {"max_episode_steps": 4, "observation": observation}
    ours = gym.make_vec(TWO_RATE, 3, **mode, **shared)
    theirs = gym.make_vec(TWO_RATE, 3, "sync", mode, **shared)
    assert ours.metadata["autoreset_mode"] == theirs.metadata["autoreset_mode"]
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    assert ours.reset(seed=0)[1].keys() == theirs.reset(seed=0)[1].keys()
    for _ in range(12):
        (*mine, info), (*expected, expected_info) = (
            e.step(np.zeros(3, int)) for e in (ours, theirs)
        )
        assert [(a.shape, a.dtype) for a in mine] == [(a.shape, a.dtype) for a in expected]
        assert np.array_equal(mine[1:], expected[1:])  # idling makes the rewards certain
        assert np.array_equal(mine[0][:, 2], expected[0][:, 2])
        assert info.keys() == expected_info.keys()
        if "final_obs" in info:
            assert [o[2] for o in info["final_obs"]] == [o[2] for o in expected_info["final_obs"]]
            assert info["final_info"].keys() == expected_info.pop("final_info").keys()
        for key, value in expected_info.items():
            assert (info[key].shape, info[key].dtype) == (value.shape, value.dtype)


@pytest.mark.parametrize(("limit", "ends"), [({}, [1000]), ({"max_episode_steps": -1}, [])])
def test_time_limit(limit, ends):
    envs = gym.make_vec(AOII, 2, **limit)
    envs.reset(seed=0)
    assert [t for t in range(1, 1100) if envs.step([0, 0])[3].all()] == ends


def test_seeds():
    envs, alone = gym.make_vec(AOII, 3, max_episode_steps=50), gym.make_vec(AOII, 1)
    envs.reset(seed=5)
    first, second = rollout(envs, 51), rollout(envs, 51)
    assert not first[-1].any()
    assert not np.array_equal(first, second)
    assert not np.array_equal(first[:, 0], first[:, 1])
    envs.reset(seed=[5, 6, 7])
    assert np.array_equal(rollout(envs, 51), first)
    alone.reset(seed=6)
    assert np.array_equal(rollout(alone, 50)[:, 0], first[:50, 1])
    twin = pickle.loads(pickle.dumps(envs))
    assert np.array_equal(rollout(twin, 20), rollout(envs, 20))


def test_partial_reset():
    envs = gym.make_vec(TWO_RATE, 2)
    envs.reset(seed=0)
    for _ in range(5):
        envs.step([0, 0])
    observations, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert observations[:, 2].tolist() == [1, 6]


def test_masks_charges_call_and_render():
    envs = gym.make_vec(TWO_RATE, 50, render_mode="ansi")
    observations, info = envs.reset(seed=0)
    for _ in range(30):
        requests = observations[:, 3]
        allowed = observations[np.arange(50), requests] > 0
        assert np.array_equal(info["action_mask"][:, 1], allowed)
        assert np.array_equal(envs.call("action_masks"), info["action_mask"])
        observations, _, _, _, info = envs.step(np.ones(50))
        assert np.array_equal(info["invalid_action"], ~allowed)
        assert np.array_equal(info["cost"], np.eye(2)[requests] * allowed[:, None])
    assert len(set(envs.render())) > 40


def test_bad_use():
    envs = gym.make_vec(AOII, 2, strict=True)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    envs.reset(seed=0)
    for actions in ([0], [0, 2], [0, -1], [0.5, 0], [[0], [0]]):
        with pytest.raises(ValueError, match="actions must be 2 values"):
            envs.step(actions)
    with pytest.raises(ValueError, match="masked"):
        envs.step([0, 1])
    with pytest.raises(ValueError, match="must hold 2 seeds"):
        envs.reset(seed=[1])


def test_without_autoreset_the_caller_must_reset():
    envs = gym.make_vec(AOII, 2, max_episode_steps=1, autoreset_mode="Disabled")
    envs.reset(seed=0)
    envs.step([0, 0])
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    with pytest.raises(ValueError, match="unknown autoreset_mode 'soon'"):
        gym.make_vec(AOII, 2, autoreset_mode="soon")
