"""Rounding never takes a reported share or probability past 1."""

import gymnasium as gym
import numpy as np
import pytest
from references import AOII, FLEET, TWO_RATE

from token_agents import baseline, evaluate, explain, simulate, solve


def shares_in(result):
    shares = [*result.rates, result.at_cap]
    if hasattr(result, "distribution"):
        for field in result.policy.layout.fields:
            distribution = result.distribution(field)
            shares += [*distribution.probabilities, distribution.tail(-1)]
    return shares


@pytest.mark.parametrize("b_max", [None, 2])
@pytest.mark.parametrize(("env_id", "parameter"), [(AOII, "p_s"), (TWO_RATE, "q")])
def test_one_sensor(env_id, parameter, b_max):
    """Always sending and never sending make shares that are 1 but for rounding."""
    shares = []
    for value in np.linspace(0.2, 0.9, 6):
        env = gym.make(env_id, **{parameter: value}, b_max=b_max, delta_max=7)
        shares += shares_in(solve(env))
        for agent in (lambda _: 0, lambda _: 1):
            why = explain(env, agent)
            shares += shares_in(why.score) + shares_in(evaluate(env, agent, horizon=33))
            shares += shares_in(simulate(env, agent, 33, 3))
            shares += [why.masked_attempts, why.score.occupancy.max(), *why.tokens_lost]
    assert 0 <= min(shares) < max(shares) <= 1


def test_a_fleet():
    shares = []
    for p_s in np.linspace(0.2, 0.9, 8):
        sensor = {"id": "TokenAoI-v0", "alpha": 1.0, "p_s": p_s, "b_max": 1, "delta_max": 5}
        env = gym.make(FLEET, sensors=[sensor | {"count": 2}], channels=2)
        for name in ("never", "greedy"):
            shares += shares_in(evaluate(env, baseline(name, env)))
    assert 0 <= min(shares) < max(shares) <= 1
