"""A controller is made small, printed and saved."""

import re

import gymnasium as gym
import numpy as np
import pytest
from classics import tiger
from hidden import BURSTY, LOSSY, drawn, small_controllers
from hypothesis import given
from hypothesis import strategies as st

from token_agents import Controller, evaluate, solve
from token_agents.planning.partial.merging import merged
from token_agents.policies.controller_table import ControllerTable

pytestmark = pytest.mark.filterwarnings("ignore:the controller spends")


@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(0.3, 1))
def test_copies_of_a_node_are_merged_and_no_answer_changes(seed, n_kinds, share_known):
    rng = np.random.default_rng(seed)
    actions, next_kinds = rng.integers([[[2]], [[n_kinds]]], size=(2, n_kinds, 3))
    kinds = np.arange(5 * n_kinds) % n_kinds
    next_nodes = next_kinds[kinds] + n_kinds * rng.integers(5, size=(kinds.size, 3))
    is_known = (rng.random(next_nodes.shape) < share_known) | (np.arange(3) == 0)
    reached = {0}
    for _ in kinds:
        reached |= {int(n) for node in reached for n in next_nodes[node][is_known[node]]}
    is_known[~np.isin(np.arange(kinds.size), list(reached))] = False
    probabilities = np.eye(2)[actions[kinds][is_known]]
    table = ControllerTable(probabilities, 3, next_nodes[is_known], np.flatnonzero(is_known))

    small = merged(table)
    if is_known[list(reached)].all():
        assert small.n_nodes <= n_kinds
    node = own = 0
    for _ in range(200):
        observation = rng.choice(np.flatnonzero(is_known[node]))
        (row,) = np.flatnonzero(small.pairs == 3 * own + observation)
        assert small.probabilities[row, actions[kinds[node], observation]] == 1
        node, own = next_nodes[node, observation], small.next_nodes[row]


def test_a_limit_on_nodes_is_kept_and_its_price_is_told():
    env = gym.make(LOSSY, alpha=0.25, b_max=2, delta_max=16)
    free = solve(env, tolerance=0.02)
    costs = [free.cost]
    for n_nodes in (4, 1):
        best = solve(env, tolerance=0.02, max_nodes=n_nodes)
        assert best.policy.n_nodes == n_nodes < free.policy.n_nodes
        assert evaluate(env, best).cost == pytest.approx(best.cost)
        (price,) = [each for each in best.caveats if each.kind == "bounds"]
        assert f"costs {100 * (best.cost / free.cost - 1):.3g}% more" in price
        costs.append(best.cost)
    assert costs == sorted(costs)
    assert costs[1] < (costs[0] + costs[2]) / 2


@pytest.mark.parametrize("seed", range(3))
def test_two_nodes_are_about_as_good_as_any_that_read_less(seed):
    system = drawn(seed)
    costs, _ = small_controllers(system)
    assert solve(system.env(), max_nodes=2).cost <= costs.min() + 0.01


def test_a_small_one_still_meets_a_budget():
    best = solve(gym.make(LOSSY, b_max=None, alpha=0.3, delta_max=12), tolerance=0.02, max_nodes=2)
    assert best.policy.n_nodes <= 2
    assert best.rates[0] == pytest.approx(0.3, abs=1e-9)


def test_tigers_table_is_the_known_one():
    lines = str(solve(tiger()).policy).splitlines()
    assert [re.split(r"\s{2,}", line) for line in lines] == [
        ["node", "if", "action", "next node"],
        ["0", "heard 0", "listen", "0"],
        ["", "heard 1", "listen", "1"],
        ["", "heard 2", "listen", "2"],
        ["1", "heard 0..1", "right", "0"],
        ["", "heard 2", "listen", "0"],
        ["2", "heard 0..1", "listen", "0"],
        ["", "heard 2", "left", "0"],
    ]


def test_the_printed_rules_are_the_controller_and_survive_a_file(tmp_path):
    env = gym.make(BURSTY, b_max=2, delta_max=15)
    best = solve(env)
    best.policy.save(tmp_path / "controller.json")
    text = str(Controller.load(tmp_path / "controller.json"))
    assert text == str(best.policy)

    rules = []
    for line in text.splitlines()[1:]:
        node, conditions, action, next_node = re.split(r"\s{2,}", line)
        ranges = re.findall(r"(\w+) (\d+)(?:\.\.(\d+))?", conditions)
        rules.append((int(node) if node else rules[-1][0], ranges, action, int(next_node)))

    def step(memory, observation):
        seen = dict(zip(env.unwrapped.layout.fields, observation, strict=True))
        ((action, next_node),) = [
            (action, next_node)
            for node, ranges, action, next_node in rules
            if node == memory and all(int(a) <= seen[name] <= int(b or a) for name, a, b in ranges)
        ]
        return action == "update", next_node

    assert evaluate(env, Controller(step)).cost == pytest.approx(best.cost)


def test_it_has_an_allowed_answer_wherever_it_is_put():
    env = gym.make(BURSTY, b_max=2, delta_max=15)
    policy, layout = solve(env).policy, env.unwrapped.layout
    for node in range(policy.n_nodes):
        for observation in layout.observations():
            assert layout.allows(observation, policy.step(node, observation)[0])
