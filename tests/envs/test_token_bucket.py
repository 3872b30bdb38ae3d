import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from sb3_contrib import MaskablePPO
from stable_baselines3.common import env_checker
from tabular import CLIFF, LAKE

from token_agents.sb3 import VecEnvAdapter
from token_envs.wrappers import RLlibMask, TianshouMask, TokenBucket

POLE = "CartPole-v1"


class Arrivals(gym.Wrapper):
    def step(self, action):
        self.last = action
        return super().step(action)


@pytest.mark.parametrize("refill", ["random", "steady"])
@pytest.mark.parametrize(("idle", "spends"), [(2, None), ("hold", None), ("hold", [1, 0, 3, 2])])
def test_it_keeps_the_rule(idle, spends, refill):
    inner = Arrivals(gym.make(CLIFF))
    env = TokenBucket(inner, 0.25, 3, idle, refill, spends)
    unit = 4 if refill == "steady" else 1
    observation, info = env.reset(seed=0)
    held = 0 if idle == "hold" else idle
    refills = []
    for action in np.random.default_rng(0).integers(4, size=3000):
        level = observation[0]
        prices = np.where(np.arange(4) == held, 0, spends or 1) * unit
        assert info["action_mask"].tolist() == env.action_masks().tolist() == list(prices <= level)
        observation, *_, info = env.step(action)
        taken = action if prices[action] <= level else held
        assert (inner.last, info["invalid_action"]) == (taken, taken != action)
        assert info["spent"] * unit == prices[taken]
        if level - prices[taken] < 3 * unit:
            refills.append(observation[0] - level + prices[taken])
        if idle == "hold":
            held = observation[1]
            assert held == taken
        assert observation in env.observation_space
    assert set(refills) == ({1} if refill == "steady" else {0, 1})
    assert np.mean(refills) / unit == pytest.approx(0.25, abs=0.03)


def test_a_seed_repeats_the_refills_of_a_used_bucket():
    env = TokenBucket(gym.make("CliffWalking-v1"), rate=0.5, b_max=100)

    def levels():
        env.reset(seed=3)
        return [env.step(0)[0][0] for _ in range(30)]

    assert levels() == levels()


def test_the_inner_random_numbers_are_not_disturbed():
    inner, twin = Arrivals(gym.make(LAKE)), gym.make(LAKE)
    env = TokenBucket(inner, 0.5)
    env.reset(seed=5), twin.reset(seed=5)
    for step in range(300):
        observation, _, terminated, truncated, _ = env.step(step % 4)
        assert observation[-1] == twin.step(inner.last)[0]
        if terminated or truncated:
            assert env.reset()[0].tolist() == [0, twin.reset()[0]]


def as_dict(env):
    space = gym.spaces.Dict(x=env.observation_space)
    return gym.wrappers.TransformObservation(env, lambda x: {"x": x}, space)


def as_matrix(env):
    return gym.wrappers.ReshapeObservation(env, (2, 2))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("idle", [1, "hold"])
@pytest.mark.parametrize(
    ("make", "length"),
    [
        (lambda: gym.make(POLE), 4),
        (lambda: gym.make(LAKE), 1),
        (lambda: gym.make("Blackjack-v1"), 3),
        (lambda: gym.make("TokenAoII-v0"), 2),
        (lambda: as_dict(gym.make(POLE)), None),
        (lambda: as_matrix(gym.make(POLE)), None),
    ],
)
def test_both_checkers_pass(make, length, idle):
    env = TokenBucket(make(), 0.3, idle=idle)
    check_env(env, skip_render_check=True, skip_close_check=True)
    env_checker.check_env(env)
    assert env.observation_space.shape == (length and (length + 1 + (idle == "hold"),))


def run(env, actions):
    return [env.reset(seed=1), *map(env.step, actions)]


def test_it_is_rebuilt_from_its_spec():
    env = TokenBucket(gym.make(POLE), np.float64(0.4), 2, "hold", spends=np.array([1, 2]))
    again = gym.make(EnvSpec.from_json(json.dumps(json.loads(env.spec.to_json()))))
    assert data_equivalence(run(env, [1, 0] * 4), run(again, [1, 0] * 4))


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(("env_id", "idle"), [(POLE, "hold"), (LAKE, 1)])
def test_the_vector_form_is_a_batch_of_single_ones(env_id, idle, mode):
    outside = TokenBucket(
        SyncVectorEnv([lambda: gym.make(env_id)] * 3, autoreset_mode=mode), 0.4, 2, idle
    )
    inside = SyncVectorEnv(
        [lambda: TokenBucket(gym.make(env_id), 0.4, 2, idle)] * 3, autoreset_mode=mode
    )
    assert outside.observation_space == inside.observation_space
    assert np.array_equal(outside.reset(seed=4)[0], inside.reset(seed=4)[0])
    n_ends = 0
    for actions in np.random.default_rng(0).integers(2, size=(150, 3)):
        (*ours, info), (*theirs, their_info) = outside.step(actions), inside.step(actions)
        assert all(map(np.array_equal, ours, theirs))
        for key in ("action_mask", "spent", "invalid_action"):
            assert np.array_equal(info[key], their_info[key])
        ended = ours[2] | ours[3]
        n_ends += ended.sum()
        if mode is AutoresetMode.SAME_STEP and ended.any():
            assert all(map(np.array_equal, info["final_obs"], their_info["final_obs"]))
        if mode is AutoresetMode.DISABLED and ended.any():
            first, second = (e.reset(options={"reset_mask": ended})[0] for e in (outside, inside))
            assert np.array_equal(first, second)
    assert n_ends > 5


def test_maskable_ppo_trains_on_a_native_batch():
    envs = VecEnvAdapter(TokenBucket(gym.make_vec(POLE, 4), idle="hold"))
    model = MaskablePPO("MlpPolicy", envs, n_steps=32, seed=0).learn(128)
    assert not model.rollout_buffer.action_masks.all()
    assert not envs.batched_info["invalid_action"].any()


def test_the_mask_wrappers_take_it():
    env = TokenBucket(gym.make(POLE), idle="hold")
    assert TianshouMask(env).reset(seed=0)[0]["mask"].tolist() == [True, False]
    wrapped = RLlibMask(env)
    assert wrapped.reset(seed=0)[0] in wrapped.observation_space


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rate": 0}, "rate"),
        ({"b_max": 0}, "b_max"),
        ({"idle": 2}, "idle"),
        ({"idle": "wait"}, "hold"),
        ({"refill": "leaky"}, "refill"),
        ({"spends": [0]}, "each of the 2 actions"),
        ({"spends": [1, 1]}, "idle action is free"),
        ({"spends": [0, 6]}, "b_max=5"),
        ({"spends": [0, 0.5]}, "spends"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        TokenBucket(gym.make(POLE), **arguments)


def test_other_actions_are_refused():
    with pytest.raises(ValueError, match="discrete actions"):
        TokenBucket(gym.make("Pendulum-v1"))
    env = TokenBucket(gym.make(POLE))
    env.reset()
    with pytest.raises(ValueError, match="got -1"):
        env.step(-1)
