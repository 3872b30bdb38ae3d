"""A chain is on states, and a policy on observations, even where the two differ."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from references import POWER
from support import naive_cost

from token_agents import Policy
from token_agents.planning.chains.chain import Chain
from token_envs.views import View


def test_a_view_shows_the_whole_state():
    model = gym.make(POWER).unwrapped.model
    table = np.arange(model.layout.size * 3.0).reshape(*model.layout.shape, 3)
    assert model.view.observations is model.view.states is model.layout is model.state_layout
    assert np.array_equal(model.view.by_observation(model.view.by_state(table)), table)


def test_a_policy_that_does_not_see_the_channel():
    model = gym.make(POWER, b_max=3, delta_max=4).unwrapped.model
    states = model.state_layout
    is_good = model.system.states[:, list(model.system.fields).index("good")] == 1
    shown = replace(
        states,
        fields={name: values for name, values in states.fields.items() if name != "good"},
        applies=states.applies[:, is_good],
        spends=states.spends[:, is_good],
        possible=states.possible[is_good],
    )
    blind = replace(model)
    vars(blind)["view"] = View(states, shown)
    policy = Policy(blind.layout, np.random.default_rng(0).dirichlet(np.ones(3), shown.size))

    columns = [list(states.fields).index(name) for name in shown.fields]
    by_state = policy.table.reshape(-1, 3)[shown.index(states.observations()[:, columns])]
    chain = Chain(blind, policy)
    assert chain.evaluate().outcome.cost == pytest.approx(naive_cost(model, by_state))
    occupancy = blind.view.by_observation(chain.occupancy)
    assert occupancy == pytest.approx(occupancy.sum(axis=-1, keepdims=True) * policy.table)
