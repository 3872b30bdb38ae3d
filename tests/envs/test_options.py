"""`reset(options={"state": ...})`."""

import gymnasium as gym
import numpy as np
import pytest
from references import AOII


@pytest.mark.parametrize("state", [(3, 9), np.array([3.0, 9.0]), {"age": 9, "tokens": 3}])
def test_it_starts_there(state):
    env = gym.make(AOII)
    observation, info = env.reset(seed=0, options={"state": state})
    assert (observation.tolist(), info["action_mask"].tolist()) == ([3, 9], [1, 1])
    assert env.step(0)[1] == -9
    assert env.reset()[0].tolist() == [0, 0]


def test_a_batch_starts_in_one_state_or_in_several():
    envs = gym.make_vec(AOII, 3)
    assert envs.reset(seed=0, options={"state": (3, 9)})[0].tolist() == [[3, 9]] * 3
    options = {"state": [(0, 4), (1, 5), (2, 6)], "reset_mask": np.array([True, False, True])}
    observations, info = envs.reset(options=options)
    assert observations.tolist() == [[0, 4], [3, 9], [2, 6]]
    assert info["action_mask"][:, 1].tolist() == [0, 1, 1]
    assert envs.step([0, 0, 0])[1].tolist() == [-4, -9, -6]


def test_a_fleet_starts_there():
    state = [1, 4, 0, 7, 2, 3]
    parameters = {"sensors": [{"id": "TokenAoI-v0", "count": 3}]}
    observation, info = gym.make("TokenFleet-v0", **parameters).reset(options={"state": state})
    assert (observation.tolist(), info["action_mask"].tolist()) == (state, [1, 1, 0, 1])
    envs = gym.make_vec("TokenFleet-v0", 2, **parameters)
    assert envs.reset(options={"state": state})[0].tolist() == [state] * 2
    assert envs.step([0, 0])[0][:, 1::2].tolist() == [[5, 8, 4]] * 2


@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 3)])
@pytest.mark.parametrize("state", [(6, 9), (3, -1), (3,), (3, 9.5), "39", {"age": 9}, (3, np.nan)])
def test_an_impossible_state_is_refused(make, state):
    with pytest.raises(ValueError, match=r"tokens 0\.\.5, age 0\.\.30"):
        make(AOII).reset(options={"state": state})


@pytest.mark.parametrize("env_id", [AOII, "TokenFleet-v0"])
@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 2)])
def test_an_unknown_option_is_warned_of(make, env_id):
    with pytest.warns(UserWarning, match="ignores the option 'start'"):
        make(env_id).reset(options={"start": (3, 9)})
