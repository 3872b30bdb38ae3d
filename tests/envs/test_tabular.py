"""Reading another library's table, and refusing one that its environment does not follow."""

import copy
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from tabular import CLIFF, LAKE, TAXI, Own, Plain, random_own

from token_agents import evaluate, solve
from token_agents.adapters.environments.stacks import model_of
from token_envs import Budget, from_gymnasium
from token_envs.env import TokenEnv


def test_the_system_is_the_table_with_restarts():
    env = random_own(0, first=10)
    system, plain = from_gymnasium(env), Plain.of(env)
    bounds, successors, probabilities = system.rows
    dense = np.zeros((bounds.size - 1, system.size))
    dense[np.repeat(np.arange(len(dense)), np.diff(bounds)), successors] = probabilities
    assert system.fields == {"state": range(10, 15)}
    assert system.cost == pytest.approx(-plain.rewards)
    assert dense.reshape(5, 3, 5) == pytest.approx(
        plain.moves + plain.ends[..., None] * plain.start
    )


@pytest.mark.parametrize(
    ("env", "names"),
    [
        (lambda: gym.make(LAKE), ("left", "down", "right", "up")),
        (lambda: gym.make(CLIFF, is_slippery=True), ("up", "right", "down", "left")),
        (lambda: gym.make(TAXI), tuple("012345")),
    ],
)
def test_actions_are_named_by_where_they_go(env, names):
    assert from_gymnasium(env()).actions == names


def test_budgets_can_be_added():
    system = from_gymnasium(gym.make(CLIFF), [Budget(0.5)], idle=2)
    free, limited = (solve(TokenEnv(system, b_max=size)) for size in (None, 3))
    assert max(*free.rates, *limited.rates) <= 0.5 + 1e-9
    assert (free.cost, limited.cost) == pytest.approx((1, 1))
    assert solve(TokenEnv(system, b_max=3), horizon=200).episode_return < -13


def other_outcome(env):
    env.real[3][1] = [(1.0, 0, 77.0, False)]


def other_ending(env):
    env.real[2][0] = [(p, to, reward, not ends) for p, to, reward, ends in env.real[2][0]]


def other_odds(env):
    first, second, third = env.real[1][2]
    env.real[1][2] = [(0.98, *first[1:]), (0.01, *second[1:]), (0.01, *third[1:])]


def other_start(env):
    env.real_start = np.cumsum([0.4, 0.6])


@pytest.mark.parametrize("change", [other_outcome, other_ending, other_odds, other_start])
def test_an_environment_that_leaves_its_table_is_refused(change):
    env = random_own(1)
    solve(env)
    change(env)
    with pytest.raises(ValueError, match="does not do as its table P says"):
        solve(env)


def test_the_fickle_passenger_is_refused_even_if_switched_on_later():
    env = gym.make(TAXI)
    solve(env)
    env.unwrapped.fickle_passenger = True
    for fickle in (env, gym.make(TAXI, fickle_passenger=True)):
        with pytest.raises(ValueError, match=r"which P\[\d+\]\[\d\] does not list"):
            evaluate(fickle, lambda observation: 0)


class Trapdoor(FrozenLakeEnv):
    def step(self, action):
        if (self.s, action) == (62, 2):
            self.s = 0
        return super().step(action)


class Tiring(FrozenLakeEnv):
    steps = 0

    def step(self, action):
        self.steps += 1
        return super().step(0 if self.steps > 1000 else action)


@pytest.mark.parametrize("cls", [Trapdoor, Tiring])
def test_a_far_corner_and_a_late_change_are_found(cls):
    with pytest.raises(ValueError, match="does not list"):
        from_gymnasium(cls(map_name="8x8", is_slippery=False))


def test_a_changed_table_is_read_again():
    env = gym.make(LAKE, is_slippery=False)
    assert solve(env, horizon=10).episode_return == 1
    env.unwrapped.P[14][2] = [(1.0, 15, 5.0, True)]
    assert solve(env, horizon=10).episode_return == pytest.approx(5)


class Weather:
    def __init__(self, wind):
        self.wind = wind


class Windy(FrozenLakeEnv):
    def __init__(self, wind):
        super().__init__(is_slippery=False)
        self.weather = Weather(wind)
        self.rng = np.random.default_rng()
        self.history = []

    def step(self, action):
        self.history.append(action)
        return super().step(0 if self.rng.random() < self.weather.wind else action)


def test_a_trial_stands_for_environments_that_hold_the_same():
    used = Windy(0.0)
    used.reset(), used.step(1)
    assert model_of(used) is model_of(Windy(0.0))
    with pytest.raises(ValueError, match="does not list"):
        solve(Windy(0.1))


class TwoNumbers(gym.Env):
    """It has no listed start, and `s` only mirrors its state."""

    observation_space = gym.spaces.Discrete(6)
    action_space = gym.spaces.Discrete(2)

    def __init__(self):
        self.P = {s: [[(1.0, (s + a) % 6, s, False)] for a in (0, 1)] for s in range(6)}

    def reset(self, *, seed=None, options=None):
        self.cell, self.s = (0, 0), 0
        return 0, {}

    def step(self, action):
        random.random()
        before = 3 * self.cell[0] + self.cell[1]
        self.s = (before + action) % 6
        self.cell = divmod(self.s, 3)
        return self.s, before, False, False, {}


def test_an_environment_that_cannot_be_put_in_a_state_is_walked():
    drawn = random.getstate()
    best = solve(TwoNumbers())
    assert (best.cost, best.caveats, random.getstate()) == (pytest.approx(-5), (), drawn)
    assert evaluate(TwoNumbers(), lambda state: 1).cost == pytest.approx(-2.5)


def test_the_environment_is_left_as_it_was():
    env = gym.wrappers.RecordEpisodeStatistics(gym.make(TAXI, is_rainy=True))
    env.reset(seed=3)
    twin = copy.deepcopy(env)
    evaluate(env, lambda state: state % 6)
    assert str(env) == str(twin)
    assert [env.step(a % 4)[0] for a in range(50)] == [twin.step(a % 4)[0] for a in range(50)]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ([(0.5, 0, 0, False)], "must sum to 1"),
        ([(1.0, 9, 0, False)], "a state from 0 to 1"),
        ([(1.0, 0, 0)], "must list"),
        ([(1.0, 0, np.nan, False)], "finite"),
        ([(1.0, 0, "much", False)], "as numbers"),
        ([(1.5, 0, 0, False), (-0.5, 1, 0, False)], r"in \[0, 1\]"),
        ([0.5, 0.5], "must list"),
    ],
)
def test_a_bad_table_is_refused(cell, message):
    stay = [(1.0, 0, 0, False)]
    with pytest.raises(ValueError, match=message):
        from_gymnasium(Own({0: {0: stay, 1: cell}, 1: {0: stay, 1: stay}}, [1, 0]))


@pytest.mark.parametrize("env_id", ["CartPole-v1", "Blackjack-v1"])
def test_an_environment_with_no_table_is_told_what_can_be_done(env_id):
    with pytest.raises(ValueError, match=r"has no table P.*TokenBucket"):
        solve(gym.make(env_id))
