"""The exact gradient, against finite differences in 400 digits."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from oracles import trap_env, wide_env

from token_agents import Policy, to_matrices
from token_agents.planning.chains.gradient import policy_gradient
from token_agents.planning.markov.mdp import Mdp
from token_envs import System
from token_envs.env import TokenEnv

STEP = Decimal("1e-60")
RESTART = Decimal("1e-250")  # far rarer than anything that a step opens up
decimals = np.vectorize(Decimal, otypes=[object])


def normalised(rows):
    return rows / rows.sum(axis=-1, keepdims=True)


def average_cost(matrices, table):
    """The limit of (1 − γ) × the discounted cost, by Gaussian elimination."""
    rows = normalised(decimals(np.array([matrix.toarray() for matrix in matrices.transitions])))
    chain = (table.T[:, :, None] * rows).sum(axis=0)
    costs = (table * decimals(matrices.costs)).sum(axis=1)
    system = np.column_stack([decimals(np.eye(len(chain))) - (1 - RESTART) * chain, costs])
    for pivot in range(len(chain)):
        system[pivot] /= system[pivot, pivot]
        columns = pivot + np.flatnonzero(system[pivot, pivot:])
        for row in pivot + 1 + np.flatnonzero(system[pivot + 1 :, pivot]):
            system[row, columns] -= system[row, pivot] * system[pivot, columns]
    values = system[:, -1]
    for row in reversed(range(len(chain) - 1)):
        values[row] -= system[row, row + 1 : -1] @ values[row + 1 :]
    return RESTART * decimals(matrices.start) @ values


def slope(matrices, table, target):
    """The rate at which the cost changes from `table` towards `target`."""
    with localcontext(prec=400):
        table, target = normalised(decimals(table)), normalised(decimals(target))
        moved = table + STEP * (target - table)
        return float((average_cost(matrices, moved) - average_cost(matrices, table)) / STEP)


def gradient_of(env, table):
    mdp = Mdp(env.model)
    policy = mdp.from_table(Policy(env.layout, table).probabilities)
    return mdp.to_table(policy_gradient(mdp, policy, mdp.cost)).reshape(table.shape)


def compare(env, seed, zeros):
    """Check three directions. Return how many had a gradient."""
    draw = np.random.default_rng(seed)
    matrices = to_matrices(env)
    weights = draw.random(matrices.costs.shape)
    is_kept = (draw.random(weights.shape) >= zeros) | (weights == weights.max(axis=1)[:, None])
    table = normalised(weights * is_kept)
    gradient = gradient_of(env, table)

    anywhere = normalised(draw.random(table.shape))
    within_support = normalised(anywhere * is_kept)
    where_promised = normalised(anywhere * ~np.isnan(gradient) + table)
    found = 0
    for target in (anywhere, within_support, where_promised):
        claimed = ((target - table) * gradient)[target != table].sum()
        if not np.isnan(claimed):
            found += 1
            assert claimed == pytest.approx(slope(matrices, table, target), rel=1e-6, abs=1e-6)
    return found


SEEDS = [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 60))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_policy_that_tries_everything_has_a_gradient(seed):
    assert compare(trap_env(seed), seed, zeros=0) == 3


@pytest.mark.parametrize("seed", SEEDS)
def test_any_other_has_one_or_says_that_it_has_none(seed):
    assert compare(trap_env(seed), seed, zeros=0.8) >= 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 4, 6, 7, 9])
def test_several_actions(seed):
    assert compare(wide_env(seed, b_max=None), seed, zeros=0.5) >= 2


def rooms(moves, costs):
    """Action a leads from room s to `moves[a][s]`."""
    transition = np.eye(len(costs))[moves]
    system = System(
        fields={"room": range(len(costs))},
        transition=transition,
        cost=np.array(costs),
        start=0,
        budgets=[],
    )
    return TokenEnv(system)


def test_the_choice_between_two_traps():
    """J = 2 + 5p, where p is the probability of updating at the start."""
    env = rooms([[1, 1, 2], [2, 1, 2]], costs=[0, 2, 7])
    gradient = gradient_of(env, np.array([[1.0, 0], [1, 0], [1, 0]]))
    assert gradient == pytest.approx(np.array([[0, 5], [0, 0], [0, 0]]))


def test_a_door_that_is_never_opened_has_no_gradient():
    """Any chance of updating ends in the trap, even if that takes a second unused action."""
    env = rooms([[0, 0, 2], [1, 2, 2]], costs=[1, 1, 7])
    gradient = gradient_of(env, np.array([[1.0, 0], [1, 0], [1, 0]]))
    assert np.argwhere(np.isnan(gradient)).tolist() == [[0, 1]]


@pytest.mark.parametrize("rare", [1e-4, 1e-8, 1e-14, 1e-30])
def test_very_rare_transitions_give_the_right_gradient_or_none(rare):
    found = sum(compare(trap_env(seed, rare=rare), seed, zeros=0) for seed in (0, 3, 4))
    assert found >= 3


def test_leaving_a_closed_class_for_a_trap_has_no_gradient():
    env = rooms([[0, 1], [1, 1]], costs=[1, 7])
    gradient = gradient_of(env, np.array([[1.0, 0], [1, 0]]))
    assert np.argwhere(np.isnan(gradient)).tolist() == [[0, 1]]


def test_an_entry_that_rounding_would_decide_is_nan():
    """Two pairs of rooms, with a way between them once in 1e20 slots."""
    table = np.array([[1, 1e-20], [0.5, 0.5], [1, 1e-20], [0.5, 0.5]])
    env = rooms([[1, 0, 3, 2], [2, 1, 0, 3]], costs=[1, 2, 5, 9])
    gradient = gradient_of(env, table)
    assert np.isnan(gradient[[1, 3]]).any()
    assert gradient[0, 1] == pytest.approx(-gradient[2, 1]) != 0
