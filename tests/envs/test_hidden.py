"""An environment with hidden fields has the same dynamics, and shows nothing of them."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hidden import BURSTY, LOSSY
from references import AOI, AOII, HARQ, POWER, TWO_RATE

from token_envs import Budget, System, from_gymnasium
from token_envs.env import TokenEnv

CASES = [
    (LOSSY, {}, ["age"]),
    (BURSTY, {}, ["good"]),
    (POWER, {}, ["good"]),
    (POWER, {"refill": "steady"}, ["age", "good"]),
    (HARQ, {}, ["age"]),
    (AOII, {"b_max": None}, ["age"]),
]


def shown_columns(env, hidden):
    return [name not in hidden for name in env.unwrapped.layout.fields]


@pytest.mark.parametrize(("env_id", "parameters", "hidden"), CASES)
def test_it_is_the_full_view_without_those_fields_and_with_the_last_action(
    env_id, parameters, hidden
):
    blind, full = (gym.make(env_id, hidden=each, **parameters) for each in (hidden, []))
    check_env(blind.unwrapped, skip_render_check=True)
    columns = shown_columns(full, hidden)
    (seen, _), (truth, info) = blind.reset(seed=3), full.reset(seed=3)
    assert seen.tolist() == [*truth[columns], 0]
    for action in np.random.default_rng(0).integers(blind.action_space.n, size=500):
        taken = action if info["action_mask"][action] else 0
        seen, reward, *_, own_info = blind.step(action)
        truth, true_reward, *_, info = full.step(action)
        assert (seen.tolist(), reward) == ([*truth[columns], taken], true_reward)
        np.testing.assert_equal(own_info, info)


@pytest.mark.parametrize(("env_id", "parameters", "hidden"), CASES[::2])
def test_so_is_a_batch_through_its_resets(env_id, parameters, hidden):
    options = {"max_episode_steps": 20, **parameters}
    blind, full = (gym.make_vec(env_id, 8, hidden=each, **options) for each in (hidden, []))
    columns = shown_columns(full, hidden)
    blind.reset(seed=1)
    _, info = full.reset(seed=1)
    was_reset = np.zeros(8, bool)
    for actions in np.random.default_rng(0).integers(blind.single_action_space.n, size=(70, 8)):
        taken = actions * info["action_mask"][np.arange(8), actions] * ~was_reset
        seen, rewards, *_ = blind.step(actions)
        truth, true_rewards, _, was_reset, info = full.step(actions)
        assert np.array_equal(seen, np.column_stack([truth[:, columns], taken]))
        assert np.array_equal(rewards, true_rewards)


def test_so_is_jax():
    jax = pytest.importorskip("jax")
    from token_envs.jax import make

    def rollout(hidden):
        env, params = make(POWER, hidden=hidden)

        def step(state, key):
            observation, state, reward, *_, info = env.step(key, state, 1, params)
            return state, (observation, reward, info["invalid_action"])

        _, state = env.reset(jax.random.key(0), params)
        return env, *jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 200))[1]

    env, seen, rewards, was_masked = rollout(["good"])
    _, truth, true_rewards, _ = rollout([])
    assert np.array_equal(seen, np.column_stack([truth[:, :2], ~was_masked]))
    assert np.array_equal(rewards, true_rewards)
    assert env.observation_space().high.tolist() == [8, 40, 2]


def test_neither_a_picture_nor_an_error_shows_a_hidden_field():
    shown = []
    for age in (3, 40):
        env = gym.make(LOSSY, render_mode="ansi", strict=True)
        observation, _ = env.reset(options={"state": {"tokens": 0, "age": age, "ack": 1}})
        with pytest.raises(ValueError, match="tokens=0, ack=1, last_action=0") as error:
            env.step(1)
        shown.append((observation.tolist(), env.render(), str(error.value)))
        assert env.step(0)[1] == -age
    assert shown[0] == shown[1]


def test_a_batch_starts_in_chosen_states_too():
    envs = gym.make_vec(BURSTY, 2, observation="scaled")
    observations, _ = envs.reset(options={"state": [(5, 6, 0), (5, 60, 1)]})
    assert np.allclose(observations, [[1, 0.1, 0], [1, 1, 0]])
    assert np.allclose(envs.step([1, 1])[0][:, 1:], [[7 / 60, 1], [1 / 60, 1]])


def system(**changes):
    parts = {
        "fields": {"secret": range(2), "last_action": range(2)},
        "transition": lambda state, action: {(1 - state.secret, 0): 1},
        "cost": lambda state, action: state.secret,
        "start": (0, 0),
        "budgets": [Budget(0.5)],
        "hidden": "secret",
    }
    return System(**parts | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"can_update": lambda state: state.secret == 1}, "'secret' cannot be hidden: the action"),
        ({"allowed": lambda state, action: not (action and state.secret)}, "mask depends on it"),
        ({"budgets": [Budget(0.5, lambda state: state.secret == 1, "b")]}, "charged to budget b"),
        ({"budgets": [Budget(1, spends=lambda s, a: a * (1 + s.secret))]}, "charged to budget 0"),
        ({"idle": lambda state: state.secret}, "the idle action depends"),
        ({"hidden": ["secrets"]}, "did you mean 'secret'"),
        ({"hidden": 3}, "list of the fields' names, got 3"),
    ],
)
def test_what_would_give_a_field_away_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        system(**changes)


def test_what_cannot_hide_a_field_says_why():
    with pytest.raises(ValueError, match="'request' cannot be hidden"):
        gym.make(TWO_RATE, hidden=["request"])
    with pytest.raises(ValueError, match="unknown hidden field 'tokens'"):
        gym.make(AOI, hidden=["tokens"])
    with pytest.raises(ValueError, match=r"a fleet needs every field to be seen.* hides age"):
        gym.make("TokenFleet-v0", sensors=[{"id": LOSSY}])
    with pytest.raises(ValueError, match="whose episodes terminate"):
        TokenEnv(from_gymnasium(gym.make("FrozenLake-v1")), hidden=["state"])


def test_names_of_a_users_own_are_kept():
    assert list(TokenEnv(system()).layout.fields) == ["tokens", "last_action", "last_action_"]
    own = TokenEnv(lambda hidden=7: system(cost=lambda *_: hidden, hidden=()), hidden=2)
    assert own.model.system.cost.max() == 2


def test_a_view_is_part_of_what_a_system_is():
    digests = {
        gym.make(POWER, hidden=hidden).unwrapped.model.system.digest
        for hidden in (None, [], ["age"], ["good"])
    }
    assert len(digests) == 3
