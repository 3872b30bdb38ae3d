import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from references import AOII, TWO_RATE
from support import python

IDS = [name for name in gym.registry if name.startswith("Token") and "Fleet" not in name]
VARIANTS = [{}, {"b_max": None}, {"refill": "steady"}]


def rollout(env, steps, seed=None):
    first = [] if seed is None else [env.reset(seed=seed)[0].tolist()]
    return first + [env.step(t % 3 == 0)[0].tolist() for t in range(steps)]


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_gymnasium_checker_has_no_complaint(env_id, variant):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id, **variant).unwrapped)


def test_start_reward_and_truncation():
    env = gym.make(TWO_RATE)
    observation, info = env.reset(seed=0)
    assert observation[:3].tolist() == [0, 0, 1]
    assert env.observation_space == gym.spaces.MultiDiscrete([6, 6, 21, 2])
    for step in range(1, 1001):
        age, keys = observation[2], info.keys()
        observation, reward, terminated, truncated, info = env.step(np.array(step % 2))
        assert (reward, terminated, truncated, info.keys()) == (-age, False, step == 1000, keys)


def test_masks_charges_and_masked_actions():
    env = gym.make(TWO_RATE)
    observation, info = env.reset(seed=1)
    for _ in range(300):
        request = observation[3]
        allowed = observation[request] > 0
        assert info["action_mask"].dtype == np.int8
        assert info["action_mask"].tolist() == [1, allowed]
        assert env.get_wrapper_attr("action_masks")().tolist() == [True, allowed]
        assert env.unwrapped.layout.allows(observation) == allowed
        observation, _, _, _, info = env.step(1)
        assert info["invalid_action"] == (not allowed)
        assert (observation[2] == 1) == allowed
        assert info["cost"].tolist() == [allowed and not request, allowed and request]


def test_strict_mode_and_unknown_actions_raise():
    env = gym.make(AOII, strict=True).unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match="masked at tokens=0, age=0"):
        env.step(1)
    for action in (2, -1, 0.5, None, "1", [0, 1]):
        with pytest.raises(ValueError, match="action must be 0"):
            env.step(action)


def test_without_buckets_nothing_is_masked():
    env = gym.make(AOII, b_max=None)
    observation, info = env.reset(seed=0)
    assert observation.tolist() == [0]
    assert info["action_mask"].tolist() == [1, 1]
    assert env.step(1)[4]["cost"].tolist() == [1]


def test_seeds_repeat_and_copies_continue():
    env = gym.make(TWO_RATE, render_mode="ansi")
    assert rollout(env, 200, seed=3) == rollout(env, 200, seed=3) != rollout(env, 200, seed=4)
    twins = pickle.loads(pickle.dumps(env)), copy.deepcopy(env)
    assert rollout(env, 100) == rollout(twins[0], 100) == rollout(twins[1], 100)


def test_a_huge_bucket_builds_no_table():
    env = gym.make(TWO_RATE, b_max=10**9, render_mode="rgb_array")
    assert len(rollout(env, 10, seed=0)) == 11
    assert env.render().ndim == 3


def test_rendering_shows_buckets_ages_and_updates():
    text, image = (gym.make(AOII, alpha=1, render_mode=mode) for mode in ("ansi", "rgb_array"))
    rollout(text, 7, seed=0)
    assert text.render().splitlines()[0] == "tokens        5 [##########]"
    assert text.render().splitlines()[-1] == "updates     ...^..^."
    image.reset(seed=0)
    before = image.render()
    rollout(image, 7)
    assert before.shape == image.render().shape
    assert len(np.unique(before.reshape(-1, 3), axis=0)) == 2
    assert len(np.unique(image.render().reshape(-1, 3), axis=0)) == 5


@pytest.mark.parametrize(
    ("env_id", "name", "value"),
    [(AOII, "alpha", value) for value in (0, -0.1, 1.1, float("nan"), "0.1", True, None)]
    + [(AOII, "b_max", value) for value in (0, 2.5, True, "5", float("inf"), (1, 2))]
    + [(AOII, "p_r", 0.125), (AOII, "p_r", 0.1), (AOII, "n_states", 1), (AOII, "p_s", 0)]
    + [(AOII, "delta_max", 10**12), (AOII, "refill", "drip"), (AOII, "strict", "yes")]
    + [(AOII, "alpah", 0.1), (TWO_RATE, "q", 2), (TWO_RATE, "alpha_min", 0)]
    + [(TWO_RATE, "b_max", (1, 2.5))],
)
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_bad_parameters_are_named(make, env_id, name, value):
    with pytest.raises(ValueError, match=f"{name}.*(must|allowed)"):
        make(env_id, **{name: value})


def test_import_is_light():
    code = (
        "import sys, gymnasium; gymnasium.make('token_envs:TokenAoII-v0').reset();"
        "print({'torch', 'matplotlib', 'numba', 'scipy', 'token_agents'} & set(sys.modules))"
    )
    assert python(code).strip() == "set()"
