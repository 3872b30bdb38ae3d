"""What a score holds beyond its averages, and the score of one episode."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog
from support import rounded

from token_agents import Policy, SolverError, baseline, evaluate, simulate, solve, to_matrices
from token_envs import Budget, System
from token_envs.env import TokenEnv
from token_envs.model import build

AOII = "TokenAoII-v0"
IDS = [AOII, "TokenTwoRateAoI-v0", "TokenHARQ-v0", "TokenPower-v0"]


def random_policy(env, seed=0):
    layout = env.unwrapped.model.layout
    shape = (*layout.shape, len(layout.actions))
    return Policy(layout, np.random.default_rng(seed).dirichlet(np.ones(shape[-1]), shape[:-1]))


class Dense:
    """The exported matrices, and a policy's chain on them."""

    def __init__(self, env, policy=None):
        exported = to_matrices(env)
        self.p = np.array([matrix.toarray() for matrix in exported.transitions])
        self.cost = np.asarray(exported.costs)
        self.start = np.asarray(exported.start)
        self.masks = env.unwrapped.model.layout.masks.reshape(self.cost.shape)
        if policy is not None:
            self.pi = policy.probabilities.reshape(self.cost.shape)
            self.chain = np.einsum("sa,ast->st", self.pi, self.p)
            self.costs = (self.pi * self.cost).sum(axis=1)

    def backup(self, values):
        return np.where(self.masks, self.cost + (self.p @ values).T, np.inf)


def chain_env(rows, costs):
    """A system in which both actions do the same."""
    matrix = np.array(rows, float)
    fields = {"s": range(len(costs))}
    system = System(fields=fields, transition=[matrix] * 2, cost=costs, start=0, budgets=[])
    return TokenEnv(build(system))


@pytest.mark.parametrize("env_id", IDS)
def test_occupancy_and_values_solve_their_equations(env_id):
    env = gym.make(env_id, b_max=3, delta_max=8)
    policy = random_policy(env)
    score = evaluate(env, policy)
    dense = Dense(env, policy)
    shares = score.occupancy.sum(axis=-1).ravel()
    values = score.values.ravel()

    assert score.occupancy.shape == score.action_values.shape == policy.probabilities.shape
    assert shares @ dense.chain == pytest.approx(shares, abs=1e-12)
    assert np.vdot(score.occupancy, dense.cost) == pytest.approx(score.cost)
    assert values + score.cost == pytest.approx(dense.costs + dense.chain @ values)
    assert shares @ values == pytest.approx(0, abs=1e-9)
    expected = dense.backup(values) - score.cost
    assert score.action_values.reshape(expected.shape) == pytest.approx(expected)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("b_max", [5, 120])
def test_the_optimal_policy_has_the_solutions_values(discount, b_max):
    env = gym.make(AOII, b_max=b_max)
    best = solve(env, discount=discount)
    score = evaluate(env, best, discount=discount)
    assert score.values == pytest.approx(best.values, abs=1e-4)
    assert score.action_values == pytest.approx(best.action_values, abs=1e-4)


def test_the_policy_is_what_the_base_was_made_to_do(tmp_path):
    env = gym.make(AOII)
    flipped = gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    score = evaluate(flipped, lambda observation: observation[1] < 8)
    assert set(score.policy.thresholds.values()) <= {8, None}
    score.policy.save(tmp_path / "policy.json")
    assert evaluate(env, Policy.load(tmp_path / "policy.json")).cost == rounded(score.cost)


def test_the_tables_are_computed_on_demand_and_stay_out_of_vars():
    score = evaluate(gym.make(AOII), lambda observation: observation[1] >= 8)
    assert not {"state_occupancy", "values", "matrix", "mdp"} & set(vars(score._chain))
    assert score.values.shape == (6, 31)
    assert all(np.ndim(value) <= 1 for value in vars(score).values())
    assert np.array_equal(pickle.loads(pickle.dumps(score)).occupancy, score.occupancy)


def test_uniform_is_seen_by_observation_and_has_no_values():
    env = gym.make(AOII)
    score = evaluate(env, baseline("uniform", env))
    assert score.occupancy.shape == (6, 31, 2)
    assert evaluate(env, score.policy).cost == pytest.approx(score.cost)
    with pytest.raises(ValueError, match="counters"):
        _ = score.values


def test_values_are_infinite_where_another_average_awaits():
    rows = [[0, 1, 0, 0, 0], [1, 0, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0], [0.5, 0, 0.5, 0, 0]]
    score = evaluate(chain_env(rows, [1, 3, 9, 0, 5]), lambda _: 0)
    assert score.values.tolist() == pytest.approx([-0.5, 0.5, np.inf, -np.inf, np.inf])


def test_values_of_classes_with_one_average_each_have_a_mean_of_zero():
    rows = [[0, 0.25, 0, 0.75], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    score = evaluate(chain_env(rows, [7, 1, 3, 2]), lambda _: 0)
    assert score.values == pytest.approx([5 - 0.125, -0.5, 0.5, 0])


def test_values_are_refused_if_chance_decides_the_average():
    env = chain_env([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], [0, 1, 3])
    with pytest.raises(SolverError, match="from 1 to 3"):
        _ = evaluate(env, lambda _: 0).values
    assert evaluate(env, lambda _: 0, discount=0.5).values == pytest.approx([2, 2, 6])


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("horizon", [1, 40])
def test_an_episode_is_products_with_the_matrix_and_backward_induction(env_id, horizon):
    env = gym.make(env_id, b_max=3, delta_max=8)
    policy = random_policy(env)
    dense = Dense(env, policy)
    own = best = np.zeros(dense.start.size)
    for _ in range(horizon):
        own = dense.costs + dense.chain @ own
        best = dense.backup(best).min(axis=1)

    score = evaluate(env, policy, horizon=horizon)
    assert score.cost == pytest.approx(dense.start @ own / horizon)
    assert score.optimum == pytest.approx(dense.start @ best / horizon)
    assert score.values.ravel() == pytest.approx(own)
    assert np.vdot(score.occupancy, dense.cost) == pytest.approx(score.cost)
    assert score.distribution().mean == pytest.approx(score.cost)
    assert evaluate(env, policy).cost != pytest.approx(score.cost)


@pytest.mark.parametrize("name", ["greedy", "uniform"])
def test_an_episode_agrees_with_sampling(name):
    env = gym.make(AOII)
    agent = baseline(name, env)
    estimate = simulate(env, agent, slots=30, runs=40_000, warmup=0, confidence=0.999)
    score = evaluate(env, agent, horizon=30)
    assert estimate.interval[0] < score.cost < estimate.interval[1]
    assert score.rates == pytest.approx(estimate.rates, abs=0.002)


@pytest.mark.slow
def test_an_episode_is_what_stable_baselines3_estimates():
    pytest.importorskip("stable_baselines3")
    from stable_baselines3 import A2C
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    horizon = 25
    options = {"max_episode_steps": horizon}
    envs = make_vec_env(lambda: gym.make(AOII, **options), 50, seed=0)
    model = A2C("MlpPolicy", envs, learning_rate=0, stats_window_size=10_000, seed=0)
    model.learn(1000 * horizon)
    logged = [episode["r"] for episode in model.ep_info_buffer]  # ep_rew_mean is their mean
    tried, _ = evaluate_policy(model, envs, 1000, return_episode_rewards=True)

    for returns, deterministic in ((logged, False), (tried, True)):
        costs = -np.array(returns) / horizon
        error = 4 * costs.std() / np.sqrt(costs.size) + 1e-9
        score = evaluate(envs, model, horizon=horizon, deterministic=deterministic)
        assert abs(score.cost - costs.mean()) < error
        assert abs(evaluate(envs, score.policy).cost - costs.mean()) > error


@pytest.mark.parametrize("env_id", IDS)
def test_the_best_episode_without_buckets_is_a_linear_programs(env_id):
    horizon = 12
    env = gym.make(env_id, b_max=None, delta_max=6)
    dense = Dense(env)
    n_states, n_actions = dense.cost.shape
    leaving = np.kron(np.eye(n_states), np.ones(n_actions))
    entering = dense.p.transpose(2, 1, 0).reshape(n_states, -1)
    balance = np.kron(np.eye(horizon), leaving) - np.kron(np.eye(horizon, k=-1), entering)
    excess = env.unwrapped.model.system.excess
    program = linprog(
        np.tile(dense.cost.ravel(), horizon),
        A_ub=np.tile(excess.reshape(len(excess), -1), horizon),
        b_ub=np.zeros(len(excess)),
        A_eq=balance,
        b_eq=np.append(dense.start, np.zeros(n_states * (horizon - 1))),
        bounds=[(0, None if allowed else 0) for allowed in np.tile(dense.masks.ravel(), horizon)],
    )
    score = evaluate(env, baseline("never", env), horizon=horizon)
    assert score.optimum == pytest.approx(program.fun / horizon, rel=1e-8)
    assert not evaluate(env, baseline("greedy", env), horizon=horizon).feasible


def test_budgets_that_no_short_episode_can_meet_are_refused():
    at_start = Budget(0.1, spends=lambda state, action: float(state.s == 0))
    system = System(
        fields={"s": range(2)},
        transition=lambda state, action: {1: 1.0},
        cost=lambda state, action: 1.0,
        start=0,
        budgets=[at_start],
    )
    env = TokenEnv(build(system, b_max=None))
    assert evaluate(env, lambda _: 0, horizon=10).gap == 0
    with pytest.raises(ValueError, match="within a horizon of 9"):
        evaluate(env, lambda _: 0, horizon=9)


@pytest.mark.parametrize("horizon", [0, -1, 2.5, "10", 10**6 + 1, 2**56])
def test_a_bad_horizon_is_refused_before_the_agent_is_asked(horizon):
    calls = itertools.count()
    with pytest.raises(ValueError, match="horizon"):
        evaluate(gym.make(AOII), lambda _: 0 * next(calls), horizon=horizon)
    assert next(calls) == 0


def test_a_horizon_goes_with_neither_a_discount_nor_a_fleet():
    with pytest.raises(ValueError, match="not both"):
        evaluate(gym.make(AOII), lambda _: 0, horizon=10, discount=0.9)
    fleet = gym.make("TokenFleet-v0", n_sensors=2)
    with pytest.raises(ValueError, match="takes no horizon"):
        evaluate(fleet, baseline("never", fleet), horizon=10)
