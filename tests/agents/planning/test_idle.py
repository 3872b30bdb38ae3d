"""Systems whose idle action is not the first, or that have none."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from token_agents import Policy, baseline, evaluate, explain, simulate, solve, to_matrices
from token_envs import Budget, System
from token_envs.env import TokenEnv
from token_envs.vector import TokenVectorEnv


def tables(seed, n_actions):
    rng = np.random.default_rng(seed)
    allowed = rng.random((4, n_actions)) < 0.5
    allowed[np.arange(4), rng.integers(n_actions, size=4)] = True
    return rng.dirichlet(np.ones(4), (n_actions, 4)), rng.random((4, n_actions)), allowed


def system_of(transition, cost, budgets=(), **description):
    return System(
        fields={"x": range(4)},
        transition=list(transition),
        cost=cost,
        start=0,
        budgets=budgets,
        actions=len(transition),
        capped=(),
        **description,
    )


@given(st.integers(0, 1000), st.integers(2, 3))
def test_with_no_idle_action_every_method_finds_the_best_allowed_policy(seed, n_actions):
    transition, cost, allowed = tables(seed, n_actions)
    env = TokenEnv(system_of(transition, cost, allowed=allowed, idle=None))
    states = np.arange(4)

    def cost_of(actions):
        return np.linalg.matrix_power(transition[actions, states], 200)[0] @ cost[states, actions]

    least = min(map(cost_of, itertools.product(*map(np.flatnonzero, allowed))))
    for method in ("auto", "policy_iteration", "rvia", "lp"):
        best = solve(env, method)
        assert best.cost == pytest.approx(least, abs=1e-6)
        assert not best.policy.probabilities[~allowed].any()
    assert evaluate(env, lambda _: 0).cost == pytest.approx(cost_of(allowed.argmax(axis=1)))
    assert to_matrices(env).costs[:, 0].tolist() == cost[states, allowed.argmax(axis=1)].tolist()


@pytest.mark.parametrize("b_max", [2, None])
@pytest.mark.parametrize("n_actions", [2, 3])
def test_the_order_of_the_actions_does_not_matter(n_actions, b_max):
    transition, cost, _ = tables(0, n_actions)
    cost[:, 0] += 1
    first = TokenEnv(system_of(transition, cost, [Budget(0.25)]), b_max=b_max)
    rolled = np.roll(transition, -1, axis=0), np.roll(cost, -1, axis=1)
    last = TokenEnv(system_of(*rolled, [Budget(0.25)], idle=n_actions - 1), b_max=b_max)
    assert solve(last).cost == pytest.approx(solve(first).cost)
    for name in ("never", "random", "uniform"):
        ours, theirs = (explain(env, baseline(name, env)) for env in (last, first))
        assert ours.losses == pytest.approx(np.roll(theirs.losses, -1, axis=-1), abs=1e-7)
        if b_max:  # without buckets two actions tie, and the first decides a loss's kind
            assert ours.totals == pytest.approx(theirs.totals, abs=1e-7)
    low, high = simulate(last, solve(last), 1000, 10, confidence=0.999).interval
    assert low < solve(first).cost < high


def test_the_environments_replace_a_masked_action():
    transition, cost, _ = tables(1, 3)
    system = system_of(transition, cost, [Budget(0.3)], idle=lambda state: state.x % 3)
    options = {"state": (0, 1)}
    env, envs = TokenEnv(system), TokenVectorEnv(system, num_envs=3)
    assert env.reset(options=options)[1]["action_mask"].tolist() == [0, 1, 0]
    assert env.step(0)[1] == -cost[1, 1]
    assert envs.reset(options=options)[1]["action_mask"].tolist() == [[0, 1, 0]] * 3
    _, rewards, *_, info = envs.step([0, 1, 2])
    assert (rewards.tolist(), info["invalid_action"].tolist()) == ([-cost[1, 1]] * 3, [1, 0, 1])


def test_the_stored_sample_of_version_4_opens():
    transition, cost, allowed = tables(5, 3)
    env = TokenEnv(system_of(transition, cost, allowed=allowed, idle=None))
    policy = Policy.load(Path(__file__).parents[2] / "data" / "policy_v4.json", env)
    assert (policy.layout.idle, evaluate(env, policy).gap) == (None, 0)
    assert policy.layout.fallbacks.tolist() == allowed.argmax(axis=1).tolist()


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"idle": 3}, "from 0 to 2"),
        ({"idle": 0.5}, "from 0 to 2"),
        ({"idle": None, "allowed": lambda state, action: state.x != 2}, "no action is allowed"),
        ({"idle": None, "budgets": [Budget(0.1)]}, "must say what each one spends"),
        ({"idle": None, "budgets": [Budget(0.1, spends=[1, 1, 1])]}, "one action in each state"),
        ({"idle": 1, "allowed": lambda state, action: action != 1}, "forbids action 1"),
    ],
)
def test_what_cannot_be_is_refused(description, message):
    with pytest.raises(ValueError, match=message):
        TokenEnv(system_of(*tables(0, 3)[:2], **description))
