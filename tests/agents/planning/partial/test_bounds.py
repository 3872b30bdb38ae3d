"""The bounds on the optimum are true, wherever the search stops, and they close."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from classics import tiger
from hidden import BURSTY, LOSSY, drawn, run, small_controllers
from hypothesis import given, settings
from hypothesis import strategies as st
from references import AOI, AOII, POWER, TWO_RATE
from scipy.optimize import linprog

from token_agents import SolverError, evaluate, solve, solve_constrained
from token_agents.planning.partial import lower_bound, solver
from token_agents.planning.partial.beliefs import OUTSIDE, BeliefSet, Pomdp
from token_agents.planning.partial.interpolating import interpolated
from token_agents.planning.partial.revealing import revealed
from token_agents.support import deadlines
from token_envs import Budget, System
from token_envs.env import TokenEnv

pytestmark = pytest.mark.filterwarnings(
    "ignore:the optimum lies between", "ignore:the controller spends"
)
slow = pytest.mark.slow


def assert_contains(best, truth, rounding=1e-6):
    assert best.lower_bound - rounding <= truth <= best.cost + rounding


def width(best):
    return (best.cost - best.lower_bound) / abs(best.cost)


@pytest.mark.parametrize(
    ("discount", "reward"), [(None, 1.083789), (0.95, 19.371368), (0.75, 1.933439)]
)
def test_tiger(discount, reward):
    best = solve(tiger(), discount=discount, tolerance=1e-8)
    assert (best.episode_return or -best.cost) == pytest.approx(reward, abs=1e-6)
    assert 0 <= best.cost - best.lower_bound < 1e-7
    assert (best.policy.n_nodes, best.full_view, best.caveats) == (3, pytest.approx(-10), ())


@pytest.mark.parametrize(
    ("env_id", "parameters", "truth"),
    [(BURSTY, {}, 3.703721), (POWER, {"flip": 0.5, "hidden": ["good"]}, 3.840771)],
)
def test_truths_from_sufficient_statistics(env_id, parameters, truth):
    best = solve(gym.make(env_id, **parameters), tolerance=1e-5)
    assert_contains(best, truth)
    assert width(best) <= 1e-5
    full_view = solve(gym.make(env_id, **parameters | {"hidden": []}))
    assert best.full_view == pytest.approx(full_view.cost) == full_view.full_view


@slow
@pytest.mark.parametrize(("p_ack", "truth"), [(0, 8.88737), (0.5, 8.72082), (1, 7.92263)])
def test_lossy_acknowledgements_without_a_cap(p_ack, truth):
    best = solve(gym.make(LOSSY, p_ack=p_ack, delta_max=150), tolerance=3e-3, max_beliefs=40_000)
    assert_contains(best, truth, rounding=1e-5)
    assert width(best) <= 3e-3


@pytest.mark.parametrize(("period", "p_s"), [(3, 0.9), pytest.param(10, 0.8, marks=slow)])
def test_with_no_feedback_and_no_bucket_it_is_best_to_send_evenly(period, p_s):
    env = gym.make(
        AOI, hidden=["age"], alpha=1 / period, p_s=p_s, b_max=None, delta_max=12 * period
    )
    best = solve_constrained(env)
    assert best.cost == pytest.approx(period * (2 - p_s) / (2 * p_s) + 0.5, abs=1e-5)
    assert width(best) <= 1e-3


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize(
    ("env_id", "parameters"),
    [
        (LOSSY, {"p_ack": 1}),
        (LOSSY, {"p_ack": 1, "b_max": None, "alpha": 0.13}),
        (TWO_RATE, {"b_max": 2}),
        (TWO_RATE, {"b_max": None}),
    ],
)
def test_they_close_on_the_full_view_where_the_field_can_be_deduced(env_id, parameters, discount):
    best = solve(gym.make(env_id, hidden=["age"], **parameters), discount=discount, tolerance=1e-7)
    truth = solve(gym.make(env_id, hidden=[], **parameters), discount=discount).cost
    assert (best.lower_bound, best.cost) == pytest.approx((truth, truth), abs=1e-6)


random_systems = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10**6),
        "n_hidden": st.sampled_from([2, 3, 7]),  # the last is too many to interpolate
        "n_shown": st.integers(1, 2),
        "n_actions": st.integers(2, 3),
        "density": st.sampled_from([0.0, 0.15, 1.0]),
        "rate": st.sampled_from([None, None, 0.3]),
    }
)


def check_against_enumeration(parts, discount, max_beliefs):
    system = drawn(**parts)
    best = solve(system.env(b_max=None), discount=discount, max_beliefs=max_beliefs)
    costs, rates = small_controllers(system, discount=discount)
    least = costs.min()
    if system.rate:  # a controller may be drawn by lot
        mixed = linprog(costs, [rates], [system.rate], [np.ones(costs.size)], [1])
        least = mixed.fun if mixed.success else np.inf
        assert best.rates[0] <= system.rate + 1e-9
    assert best.full_view - 1e-6 <= best.lower_bound <= min(least + 1e-9, best.cost)


@settings(max_examples=15)
@given(random_systems, st.sampled_from([1.0, 0.8]), st.sampled_from([1, 60]))
def test_no_small_controller_beats_the_lower_bound(parts, discount, max_beliefs):
    check_against_enumeration(parts, discount, max_beliefs)


@slow
@settings(max_examples=120)
@given(random_systems, st.sampled_from([1.0, 0.8]), st.sampled_from([30, 600]))
def test_nor_on_many_more_systems(parts, discount, max_beliefs):
    check_against_enumeration(parts, discount, max_beliefs)


def tree_search(system, belief, discount, depth):
    """The least discounted cost of so many slots, by trying everything. `belief` has any mass."""
    if not depth or not belief.any():
        return 0.0
    shows = np.arange(belief.size) % system.n_shown
    return sum(
        min(
            part @ system.costs[:, action]
            + discount * tree_search(system, part @ matrix, discount, depth - 1)
            for action, matrix in enumerate(system.transitions)
        )
        for part in (belief * (shows == shown) for shown in range(system.n_shown))
    )


@pytest.mark.parametrize("n_hidden", [3, 8])
def test_they_hold_the_value_of_an_exhaustive_search(n_hidden):
    system = drawn(5, n_hidden)
    truth = 0.8 * tree_search(system, system.start, discount=0.2, depth=6)
    best = solve(system.env(), discount=0.2, tolerance=2e-4)
    assert_contains(best, truth, rounding=4 * 0.2**6)
    assert width(best) <= 2e-4


@pytest.mark.parametrize("mixtures_of", [interpolated, revealed])
@pytest.mark.parametrize("density", [0.2, 1])
def test_a_mixture_has_the_posterior_as_its_mean(mixtures_of, density):
    beliefs = BeliefSet.corners(Pomdp.of(drawn(1, 4, density=density).env().model.system))
    rng = np.random.default_rng(0)
    for _ in range(6):
        beliefs = beliefs.grown(rng.choice(np.flatnonzero(beliefs.targets == OUTSIDE), 12))
    members = beliefs.members.toarray()
    transitions = beliefs.pomdp.transitions.toarray().reshape(-1, 2, members.shape[1])
    joint = np.einsum("ms,sat->mat", members, transitions).reshape(-1, members.shape[1])
    joint = joint[beliefs.origins] * (beliefs.pomdp.shows == beliefs.branches.shows[:, None])
    mixtures = mixtures_of(beliefs)
    assert mixtures.data.min() > 0
    assert np.allclose(mixtures @ members, joint, rtol=1e-11, atol=0)
    assert mixtures[:, beliefs.pomdp.states.size :].nnz > np.sum(beliefs.targets != OUTSIDE)


def test_a_nearest_neighbour_is_not_taken_for_a_mixture(monkeypatch):
    def heaviest_alone(beliefs):
        mixtures = interpolated(beliefs)
        mixtures.indices[:] = np.repeat(mixtures.argmax(axis=1), np.diff(mixtures.indptr))
        return mixtures

    monkeypatch.setattr(lower_bound, "interpolated", heaviest_alone)
    best = solve(tiger())
    assert "proves no bound" in best.caveats[0]
    assert best.lower_bound == -10


def test_a_cue_is_remembered_though_it_matters_only_much_later():
    """The cue is shown in the first slot of twelve, and must be repeated in the last."""

    def transition(state, action):
        if state.slot < 11:
            return {(state.cue, state.slot + 1, 0): 1}
        return {(0, 0, 1): 0.3, (0, 0, 2): 0.2, (1, 0, 1): 0.2, (1, 0, 2): 0.3}

    system = System(
        fields={"cue": range(2), "slot": range(12), "hint": range(3)},
        transition=transition,
        cost=lambda state, action: state.slot == 11 and action != state.cue,
        start=(0, 0, 0),
        budgets=[],
        hidden=["cue"],
    )
    best = solve(TokenEnv(system))
    assert (best.lower_bound, best.cost) == pytest.approx((0.4 / 12, 0.4 / 12))
    assert best.policy.n_nodes == 2


@pytest.mark.parametrize(
    ("env_id", "parameters"),
    [
        (BURSTY, {}),
        (POWER, {"hidden": ["good"], "refill": "steady", "observation": "scaled"}),
        (LOSSY, {"b_max": None, "alpha": 0.37, "delta_max": 15}),
    ],
)
def test_the_controller_costs_that_in_the_real_environment(env_id, parameters):
    env = gym.make(env_id, **parameters)
    best = solve(env, tolerance=0.02)
    batches = run(env, best.policy, 12_000).reshape(20, -1, 2).mean(axis=1)
    errors = abs(batches.mean(axis=0) - [best.cost, *best.rates])
    assert (errors < 4 * batches.std(axis=0) / 20**0.5 + 1e-3).all()
    assert evaluate(env, best).cost == pytest.approx(best.cost, abs=1e-8)
    if env.unwrapped.model.constrained:
        assert best.rates == pytest.approx((0.37,), abs=1e-9)


def test_two_budgets_without_buckets_are_both_met():
    budgets = [Budget(0.1, spends=[0, 1, 0]), Budget(0.15, spends=[0, 0, 1])]
    parts = drawn(2, n_actions=3)
    system = System(
        fields={"secret": range(3), "sign": range(2)},
        transition=parts.transitions,
        cost=parts.costs - [0, 2, 2],
        start=(0, 0),
        budgets=budgets,
        actions=3,
        hidden=["secret"],
    )
    best = solve(TokenEnv(system, b_max=None), tolerance=0.02)
    assert (np.array(best.rates) <= [0.1 + 1e-9, 0.15 + 1e-9]).all()
    assert width(best) <= 0.02


def test_wherever_the_time_runs_out_the_bounds_hold_and_a_caveat_gives_their_width(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(deadlines.time, "monotonic", lambda: float(next(ticks)))
    widths = []
    for limit in (0.5, 30, 100, 300):
        with pytest.warns(RuntimeWarning, match=r"a width of [\d.,]+%.*time limit"):
            best = solve(gym.make(BURSTY), tolerance=1e-7, time_limit=limit)
        assert_contains(best, 3.703721)
        widths.append(width(best))
    assert widths == sorted(widths, reverse=True)
    assert widths[-1] < widths[0] / 3


def test_so_with_a_limit_of_size_and_then_it_repeats_exactly(monkeypatch):
    first, second = (solve(gym.make(AOII, hidden=["age"]), max_beliefs=100) for _ in range(2))
    assert (first.lower_bound, first.cost) == (second.lower_bound, second.cost)
    assert "limit of 100 beliefs" in first.caveats[-1]
    _, sizes, lowers, uppers = np.transpose(first.history)
    assert (np.diff([sizes, lowers, -uppers]) >= 0).all()

    monkeypatch.setattr(solver, "MOST_TRANSITIONS", 10)
    assert "too much memory" in solve(gym.make(BURSTY)).caveats[-1]


def test_it_shows_the_bounds_closing(monkeypatch, capsys):
    monkeypatch.setattr("token_agents.support.progress.QUIET_SECONDS", 0)
    solve(tiger(), progress=True)
    assert "beliefs; the optimum is from" in capsys.readouterr().err


def test_a_budget_that_no_policy_can_meet_is_refused():
    parts = drawn(0)
    system = System(
        fields={"secret": range(3), "sign": range(2)},
        transition=parts.transitions,
        cost=parts.costs,
        start=(0, 0),
        budgets=[Budget(0.5, spends=[1, 2])],
        hidden=["secret"],
    )
    env = TokenEnv(system, b_max=None)
    with pytest.raises(ValueError, match="no policy can meet the budget"):
        solve(env)
    with pytest.raises(SolverError, match="no controller keeps the budgets so far"):
        solve(env, time_limit=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be"),
        ({"max_nodes": 0}, "max_nodes must be"),
        ({"max_beliefs": 1.5}, "max_beliefs must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"method": "rvia"}, "unknown method where a field is hidden"),
        ({"max_iterations": 5}, "use max_beliefs"),
        ({"horizon": 5}, "give a discount instead"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        solve(tiger(), **options)
