import itertools
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from fleets import POWERED, fleet, sensor_tables
from hypothesis import given
from hypothesis import strategies as st
from references import AOI, AOII, HARQ, TWO_RATE, VAOI

from token_agents import baseline, solve, whittle_indices
from token_envs import System
from token_envs.env import TokenEnv

tables = cache(sensor_tables)


def dense(seed):
    """Three states with lopsided rows are now and then not indexable."""
    draw = np.random.default_rng(seed)
    size = int(draw.choice([3, 3, 4, 12]))
    moves = draw.random((2, size, size)) ** 8 + 1e-3
    return moves / moves.sum(axis=2, keepdims=True), draw.random((2, size))


def env_of(moves, costs):
    fields = {"x": range(costs.shape[1])}
    return TokenEnv(System(fields=fields, transition=moves, cost=costs.T, start=0, budgets=[]))


def savings(env, price):
    """What updating gains in each state, by policy iteration with a slight discount."""
    moves, costs, _ = tables(env.unwrapped.model)
    states = np.arange(costs.shape[1])
    paid = costs + np.outer([0, price], env.unwrapped.layout.allowed)
    sends = 0 * states
    while True:
        chain = np.eye(states.size) - (1 - 1e-8) * moves[sends, states]
        values = np.linalg.solve(chain, paid[sends, states])
        idle, update = paid + (1 - 1e-8) * moves @ (values - values[0])
        if not (switch := (idle - update) * (1 - 2 * sends) > 1e-6).any():
            return idle - update
        sends ^= switch


@given(st.floats(0.3, 1))
def test_the_closed_form(p):
    found, age = whittle_indices(gym.make(POWERED, p_s=p, top=120)), np.arange(1, 31)
    assert found.indexable
    assert found.table[:30] == pytest.approx(p * age / 2 * (age + (2 - p) / p), rel=1e-6)


@pytest.mark.parametrize("env_id", [AOI, AOII, VAOI])
def test_each_state_switches_at_its_index(env_id):
    env = gym.make(env_id, b_max=2, alpha=0.3, delta_max=8)
    table = whittle_indices(env).table
    assert table.shape == solve(env).policy.table.shape
    assert np.isnan(table[0]).all()
    assert np.isfinite(table[2]).all()
    assert (savings(env, -100)[table.ravel() == -np.inf] < 0).all()
    for state in np.flatnonzero(np.isfinite(table)):
        below, above = (savings(env, table.flat[state] + d)[state] for d in (-1e-3, 1e-3))
        assert below > 0 > above


def test_a_state_that_returns_to_updating_is_found():
    env = gym.make(TWO_RATE, b_max=2, delta_max=8)
    gains = np.array([savings(env, price) for price in np.linspace(-10, 10, 50)])
    found = whittle_indices(env)
    assert (np.maximum.accumulate(gains < -1e-3) & (gains > 1e-3)).any()
    assert (found.indexable, np.isnan(found.table).all()) == (False, True)
    with pytest.raises(ValueError, match="not indexable"):
        baseline("whittle", fleet([{"id": TWO_RATE, "b_max": 2, "delta_max": 8}]))


@pytest.mark.slow
def test_markovianbandit_agrees():
    package, verdicts = pytest.importorskip("markovianbandit"), set()
    for seed in range(2000):
        moves, costs = dense(seed)
        theirs = package.restless_bandit_from_P0P1_R0R1(*moves, *-costs)
        ours = whittle_indices(env_of(moves, costs))
        verdicts.add(ours.indexable)
        assert ours.indexable == bool(theirs.is_indexable()), seed
        if ours.indexable:
            assert ours.table == pytest.approx(theirs.whittle_indices(), rel=1e-6, abs=1e-8)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("env_id", "parameters", "message"),
    [(HARQ, {}, "two actions"), (AOI, {"b_max": 10**6}, "100,000")],
)
def test_refusals(env_id, parameters, message):
    with pytest.raises(ValueError, match=message):
        whittle_indices(gym.make(env_id, **parameters))


def gittins(moves, rewards):
    """Each state's best reward per update, over all sets of states in which to go on."""
    best = np.full(len(rewards), -np.inf)
    for going_on in itertools.product([0, 1], repeat=len(rewards)):
        visits = np.linalg.inv(np.eye(len(rewards)) - (1 - 1e-10) * moves * going_on)
        best = np.maximum(best, visits @ rewards / visits.sum(axis=1))
    return best


@pytest.mark.parametrize("seed", range(12))
def test_an_arm_that_stands_still_has_its_gittins_indices(seed):
    rng = np.random.default_rng(seed)
    size = 3 + seed % 4
    moves = rng.dirichlet(np.full(size, 0.5), size)
    rewards = 10 ** (seed % 3) * rng.random(size)
    system = System(
        fields={"x": range(size)},
        transition=[np.eye(size), moves],
        cost=np.column_stack([np.zeros(size), -rewards]) + seed % 2,
        start=0,
        budgets=[],
    )
    assert whittle_indices(TokenEnv(system)).table == pytest.approx(
        gittins(moves, rewards), rel=1e-5
    )
