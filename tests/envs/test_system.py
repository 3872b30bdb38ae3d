import gymnasium as gym
import numpy as np
import pytest
import shapes
from scipy import sparse

from token_envs import Budget, System, register

COIN = {
    "fields": {"age": range(3)},
    "transition": lambda state, update: [(0, 0.5), (min(state.age + 1, 2), 0.5)],
    "cost": lambda state, update: state.age,
    "start": 0,
    "budgets": [Budget(0.5)],
}
MATRIX = np.array([[0.5, 0.5, 0], [0.5, 0, 0.5], [0.5, 0, 0.5]])


@pytest.mark.parametrize(
    "change",
    [
        {"transition": [MATRIX, MATRIX], "cost": [0, 1, 2]},
        {"transition": np.float32([MATRIX, MATRIX]), "cost": np.array([[0, 0], [1, 1], [2, 2]])},
        {"transition": [sparse.coo_array(MATRIX)] * 2, "start": {"age": 0}},
        {"transition": lambda s, _: {(0,): 0.5, s._replace(age=min(s.age + 1, 2)): 0.5}},
        {
            "transition": lambda s, _: [
                (0, 0.1),
                (0, 0.2),
                (0, 0.2),
                (min(s.age + 1, 2), 0.5),
                (9, 0),
            ]
        },
    ],
)
def test_ways_to_say_the_same(change):
    system, expected = System(**COIN | change), System(**COIN)
    for ours, theirs in zip(
        (*system.rows, system.cost), (*expected.rows, expected.cost), strict=True
    ):
        assert ours == pytest.approx(theirs)


def test_rounding_noise_is_accepted_and_removed():
    system = System(**COIN | {"transition": lambda *_: [(age, 0.3333333) for age in range(3)]})
    assert system.rows.probabilities == pytest.approx(1 / 3, abs=1e-15)


def test_no_row_is_asked_for_a_forbidden_update():
    def transition(state, update):
        assert not (update and state.age == 0)
        return {2 * (1 - update): 1}

    system = System(**COIN | {"transition": transition, "can_update": lambda state: state.age > 0})
    assert system.rows.successors.tolist() == [2, 2, 2, 0, 2, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": lambda s, a: {0: 1 - 0.1 * a * s.age}}, r"age=1\) with action 1.*got 0.9"),
        ({"transition": lambda s, _: {s.age + 1: 1}}, r"age=2.*unknown state 3; allowed: age 0..2"),
        ({"transition": lambda *_: {0: 1.5, 1: -0.5}}, "must be in"),
        ({"transition": lambda *_: {0: float("nan")}}, "must be in"),
        ({"transition": lambda *_: None}, "expected .* pairs"),
        ({"transition": lambda *_: (0, 1)}, "expected a .* pair"),
        ({"transition": MATRIX}, r"2 matrices.*\(3, 3\)"),
        ({"cost": lambda s, _: [0, np.inf, 0][s.age]}, r"cost of state\(age=1\).*finite.*inf"),
        ({"cost": lambda *_: None}, "must be a finite number, got None"),
        ({"cost": [1, 2]}, r"shape \(3,\)"),
        ({"start": 7}, "start: unknown state 7"),
        ({"fields": {"age": 3}}, "must be a range"),
        ({"fields": {"my age": range(3)}}, "identifier"),
        ({"fields": {"age": range(10**6), "more": range(10**6)}}, "1,000,000,000,000 states"),
        ({"budgets": [0.1]}, "list of Budget"),
        ({"budgets": [Budget(0, name="radio")]}, "rate of budget radio"),
        ({"budgets": [Budget(0.1, applies=[True])]}, "3 booleans"),
        ({"age": "lag"}, "unknown age field 'lag'"),
    ],
)
def test_errors_name_the_culprit(change, message):
    with pytest.raises(ValueError, match=message):
        System(**COIN | change)


def test_registering_a_system_or_a_function(monkeypatch):
    monkeypatch.setattr(gym.envs.registration, "registry", dict(gym.registry))
    register("Coin-v0", System(**COIN), b_max=2)
    register("Rated-v0", lambda rate: System(**COIN | {"budgets": [Budget(rate)]}))
    assert gym.make("Coin-v0").observation_space == gym.spaces.MultiDiscrete([3, 3])
    assert gym.make_vec("Rated-v0", 2, rate=0.2).reset(seed=0)[0].shape == (2, 2)
    with pytest.raises(ValueError, match="'rate' has no default"):
        gym.make("Rated-v0")


@pytest.mark.parametrize("seed", range(5))
def test_matrices_give_the_rows_that_a_function_would(seed):
    """With repeats, stored zeros, unsorted rows and masked actions."""
    rng = np.random.default_rng(seed)
    successors = rng.integers(6, size=(3, 6, 5))
    weights = rng.dirichlet(np.ones(4), (3, 6)) * (1 + 1e-7)
    weights = np.insert(weights, 2, 0, axis=2)
    common = {
        "fields": {"x": range(6)},
        "actions": 3,
        "allowed": (rng.random((6, 3)) < 0.7) | (np.arange(3) == 0),
        "cost": np.arange(6),
        "start": 0,
        "budgets": [],
    }
    matrices = [shapes.matrix_of(*pair) for pair in zip(successors, weights, strict=True)]
    given = [matrix.data.copy() for matrix in matrices]
    by_matrix = System(transition=matrices, **common).rows
    by_function = System(
        transition=lambda s, a: zip(successors[a, s.x].tolist(), weights[a, s.x], strict=True),
        **common,
    ).rows
    for found, expected in zip(by_matrix, by_function, strict=True):
        assert found == pytest.approx(expected, rel=1e-15, abs=0)
    assert all((m.data == data).all() for m, data in zip(matrices, given, strict=True))


@pytest.mark.parametrize(
    ("row", "message"),
    [([1.5, -0.5], "in .0, 1., got -0.5"), ([np.nan, 1], "got nan"), ([0, 0], "sum to 1, got 0")],
)
def test_a_bad_matrix_is_refused_by_its_state_and_action(row, message):
    with pytest.raises(ValueError, match=rf"from state\(s=1\) with action 1: .*{message}"):
        shapes.env_of([np.eye(2), np.array([[1, 0], row])], [0, 1])


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, sparse.lil_array])
def test_costs_may_be_sparse(form):
    def cost_of(cost):
        moves = [np.eye(3)] * 2
        return System(fields={"x": range(3)}, transition=moves, cost=cost, start=0, budgets=[]).cost

    table = np.array([[0, 1.5], [0, 0], [2, 0]])
    assert cost_of(form(table)).tolist() == table.tolist()
    assert cost_of(form(table[:, :1])).tolist() == cost_of(table[:, 0]).tolist()
    with pytest.raises(ValueError, match=r"got shape \(1000000, 1000000\)"):
        cost_of(sparse.eye_array(10**6))
    with pytest.raises(ValueError, match="finite"):
        cost_of(form(table * [1, np.nan]))
