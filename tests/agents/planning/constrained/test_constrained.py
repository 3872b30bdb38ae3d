import gymnasium as gym
import numpy as np
import pytest
from oracles import multichain_optimum
from references import AOI, AOII, REFERENCES, TWO_RATE
from support import may_fall_back

from token_agents import baseline, evaluate, simulate, smallest_bucket, solve, solve_constrained
from token_agents.planning.constrained import solver as constrained
from token_agents.planning.constrained.lagrangian import Lagrangian
from token_agents.planning.markov.mdp import Mdp
from token_agents.planning.methods.textbook import TextbookPlanner
from token_envs import Budget, System
from token_envs.env import TokenEnv

CONSTRAINED = [
    (env_id, parameters, cost)
    for env_id, parameters, name, cost in REFERENCES
    if name == "optimal" and parameters.get("b_max", 5) is None
]


def random_setting(seed):
    """Slack budgets, either order of the rates, q at and near 0 and 1, and small caps."""
    draw = np.random.default_rng(seed)
    near = 10 ** -draw.uniform(1, 7)

    def rate():
        return draw.choice([draw.uniform(0.005, 0.1), draw.random(), 1, 1 / draw.integers(2, 30)])

    return {
        "q": draw.choice([draw.random(), draw.random(), near, 1 - near, draw.integers(2)]),
        "alpha_min": rate(),
        "alpha_max": rate(),
        "delta_max": draw.choice([1, 2, 3, 5, 10, 20, 30]),
    }


@pytest.mark.parametrize(("env_id", "parameters", "cost"), CONSTRAINED)
def test_reference_values(env_id, parameters, cost):
    env = gym.make(env_id, **parameters)
    for method in ("lp", "triangle_bisection" if env_id == TWO_RATE else "threshold"):
        best = solve_constrained(env, method)
        assert best.cost == pytest.approx(cost, abs=1e-6)
        assert 0 <= best.cost - best.lower_bound <= 1e-6
        score = evaluate(env, best.policy)
        assert score.feasible
        assert score.gap == pytest.approx(0, abs=1e-7)


def ordinary_setting(seed):
    draw = np.random.default_rng(seed)
    return {
        "q": draw.uniform(0.05, 0.95),
        "alpha_min": draw.uniform(0.03, 0.6),
        "alpha_max": draw.uniform(0.03, 1),
        "delta_max": draw.choice([10, 20, 30]),
    }


def check_triangle_bisection(setting):
    env = gym.make(TWO_RATE, b_max=None, **setting)
    best = solve_constrained(env, "triangle_bisection")
    assert best.cost == pytest.approx(multichain_optimum(env, connected=True), abs=1e-6)
    assert np.all(best.rates <= env.unwrapped.model.system.rates + 1e-9)


SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 12)) for seed in range(100)]


@pytest.mark.parametrize("seed", SEEDS)
def test_triangle_bisection_alone_equals_the_linear_program(seed, monkeypatch):
    monkeypatch.delattr(constrained, "column_generation")
    check_triangle_bisection(ordinary_setting(seed))


@may_fall_back
@pytest.mark.parametrize("seed", SEEDS)
def test_extreme_settings_still_get_their_optimum(seed):
    check_triangle_bisection(random_setting(seed))


@pytest.mark.parametrize("price", [5.0, 20.0])
def test_rvia_converges_on_periodic_lagrangians(price):
    mdp = Mdp(gym.make(TWO_RATE, b_max=None).unwrapped.model)
    dual = Lagrangian(mdp, TextbookPlanner(mdp.explicit, "rvia"))
    bound = dual.bound_at(np.array([price, price])).lower_bound + dual.costs.offset
    # With equal prices the best policy updates every T slots.
    best = min((period + 1) / 2 + price / period for period in range(1, 21))
    assert bound == pytest.approx(best - price * (0.8 * 0.1 + 0.2 * 0.5), abs=1e-8)


def test_threshold_pair():
    best = solve_constrained(gym.make(AOII), "threshold")
    assert sorted(policy.thresholds[()] for _, policy in best.mixture) == [11, 12]
    assert sum(weight for weight, _ in best.mixture) == pytest.approx(1)
    assert best.multipliers == pytest.approx([27.122], abs=1e-3)


@pytest.mark.parametrize("method", ["lp", "triangle_bisection"])
@pytest.mark.parametrize("parameters", [{}, {"alpha_min": 0.02, "alpha_max": 0.05}])
def test_budgets_hold_on_each_long_run(method, parameters):
    env = gym.make(TWO_RATE, b_max=None, **parameters)
    best = solve_constrained(env, method)
    for seed in range(3):
        sampled = simulate(env, best.policy, slots=300_000, runs=2, seed=seed)
        assert sampled.rates == pytest.approx(env.unwrapped.model.system.rates, rel=0.04)


def test_triangles_halve_and_can_be_drawn(tmp_path):
    best = solve_constrained(gym.make(TWO_RATE), "triangle_bisection")
    areas = np.abs(np.linalg.det(best.triangles[:, 1:] - best.triangles[:, :1]))
    assert len(areas) > 3
    assert areas[1:] == pytest.approx(areas[:-1] / 2)
    weights = np.linalg.solve(np.vstack([best.triangles[-1].T, np.ones(3)]), [*best.multipliers, 1])
    assert weights.min() >= -1e-9
    best.plot_triangles(tmp_path / "triangles.png")
    assert (tmp_path / "triangles.png").read_bytes().startswith(b"\x89PNG")


def test_four_policy_mixture():
    env = gym.make(TWO_RATE, b_max=None)
    best = solve_constrained(env)
    mixture = best.four_policy_mixture(gamma=0.1)
    rates = np.array([evaluate(env, policy).rates for policy in mixture.policies])
    assert np.sign(rates - [0.1, 0.5]).tolist() == [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    assert mixture.weights @ rates == pytest.approx([0.1, 0.5])
    assert mixture.weights[0] == pytest.approx(mixture.rho[0] * mixture.rho[1])
    assert best.cost - 1e-9 <= mixture.cost <= best.cost * 1.01
    with pytest.raises(ValueError, match="both bind"):
        solve_constrained(gym.make(TWO_RATE, alpha_max=1)).four_policy_mixture()


def test_overspending_is_infeasible_and_never_better_than_optimal():
    env = gym.make(AOII, b_max=None)
    score = evaluate(env, baseline("greedy", env))
    assert score.cost < score.optimum
    assert (score.feasible, score.gap) == (False, np.inf)


def test_a_method_for_another_number_of_budgets():
    with pytest.raises(ValueError, match="needs 2 budget"):
        solve_constrained(gym.make(AOII), "triangle_bisection")


@pytest.mark.parametrize(("env_id", "within"), [(AOII, 0.01), (TWO_RATE, 0.05), (AOII, 0.5)])
def test_smallest_bucket(env_id, within):
    found = smallest_bucket(gym.make(env_id), within)
    limit = solve_constrained(gym.make(env_id)).cost * (1 + within)
    assert solve(gym.make(env_id, b_max=found.b_max)).cost <= limit
    assert found.b_max == 1 or solve(gym.make(env_id, b_max=found.b_max - 1)).cost > limit


def test_no_bucket_is_large_enough():
    with pytest.raises(ValueError, match="no b_max up to 5 is within 1%"):
        smallest_bucket(gym.make(AOII), 0.01, largest=5)


def test_sizing_compares_at_the_rate_that_steady_refill_uses():
    found = smallest_bucket(gym.make(AOI, alpha=0.3333, refill="steady"), 0.005)
    assert found.bound == pytest.approx(solve_constrained(gym.make(AOI, alpha=0.33)).cost)
    assert 0 < found.gap <= 0.005


def test_sizing_gives_up_on_a_gap_that_no_size_closes():
    """Only an update in the very first slot, before any token has come, avoids the trap."""
    race = System(
        fields={"x": range(3)},
        transition=lambda state, update: {state.x or 2 - update: 1},
        cost=[1, 1, 2],
        start=0,
        budgets=[Budget(0.5)],
    )
    with pytest.raises(ValueError, match="the gap at 64 is 100%, and has stopped falling"):
        smallest_bucket(TokenEnv(race))
