import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import AOII, TWO_RATE
from support import make, naive_cost, paper_systems, rounded

from token_agents import Policy, baseline, evaluate, simulate, solve
from token_envs import Budget, System
from token_envs.env import TokenEnv


@given(paper_systems, st.integers(0, 1000), st.booleans())
def test_any_policy_against_dense_matrix_powers(system, seed, randomised):
    env = make((system[0], system[1] | {"delta_max": 4}), b_max=2)
    layout, draw = env.unwrapped.layout, np.random.default_rng(seed)
    table = draw.choice([0, 0.3, 1] if randomised else [0, 1], layout.size)
    expected = naive_cost(env.unwrapped.model, table)
    assert evaluate(env, Policy(layout, table)).cost == pytest.approx(expected, abs=1e-8)


def test_a_periodic_chain():
    env = gym.make(TWO_RATE, b_max=None, alpha_min=0.5)
    score = evaluate(env, lambda observation: observation[0] >= 4)
    assert (score.cost, *score.rates) == pytest.approx((2.5, 0.25, 0.25))


def test_recurrent_classes_are_weighted_by_the_chance_of_entering_them():
    def transition(state, update):
        return {1: 0.1, 2: 0.3, 0: 0.6} if state.room == 0 else {0 if update else state.room: 1}

    rooms = System(
        fields={"room": range(3)},
        transition=transition,
        cost=[9, 4, 8],
        start=0,
        budgets=[Budget(0.5)],
    )
    assert evaluate(TokenEnv(rooms), lambda _: 0).cost == pytest.approx(0.25 * 4 + 0.75 * 8)


def test_a_trap_counts_however_long_it_takes_to_fall_in():
    env = gym.make(TWO_RATE, b_max=8)
    silent_when_full = evaluate(env, lambda o: (o[0], o[1]) != (8, 8))
    assert silent_when_full.cost < 6  # the buckets empty at once, so it cannot get there
    dozing = evaluate(env, lambda o: 0 if (o[0], o[1]) == (8, 8) else 0.99)
    assert (dozing.cost, dozing.at_cap) == pytest.approx((20, 1))


def test_functions_see_through_observation_wrappers():
    env = gym.make(AOII)
    wrapped = gym.wrappers.TransformObservation(env, lambda o: o / 10, gym.spaces.Box(0, 3, (2,)))
    assert evaluate(wrapped, lambda o: o[1] > 0.75).cost == rounded(
        evaluate(env, lambda o: o[1] >= 8).cost
    )


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda _: 2, "must return 0, 1 or the probability"),
        (lambda _: None, "must return 0, 1 or the probability"),
        (lambda _, draw=np.random.default_rng(0): draw.integers(2), "two answers"),  # noqa: B008
        ("greedy", "a policy must be"),
    ],
)
def test_unusable_policies(policy, message):
    with pytest.raises(ValueError, match=message):
        evaluate(gym.make(AOII), policy)


@pytest.mark.parametrize("env_id", [AOII, TWO_RATE])
@pytest.mark.parametrize("name", ["optimal", "random", "uniform"])
def test_simulation_covers_the_exact_cost(env_id, name):
    env = gym.make(env_id, b_max=2)
    policy = solve(env).policy if name == "optimal" else baseline(name, env)
    exact, sampled = evaluate(env, policy), simulate(env, policy, 5000, 200, confidence=0.999)
    assert sampled.interval[0] < exact.cost < sampled.interval[1] < sampled.interval[0] * 1.03
    assert sampled.rates == pytest.approx(exact.rates, rel=0.02)


def test_simulation_intervals_have_their_stated_coverage():
    env = gym.make(AOII)
    best = solve(env)
    intervals = [simulate(env, best.policy, 2000, 20, seed).interval for seed in range(200)]
    assert 180 <= sum(low < best.cost < high for low, high in intervals) <= 198
    assert simulate(env, best.policy, 2000, 20, 0).interval == intervals[0]


def test_uniform_runs_as_it_is_scored():
    env = gym.make(TWO_RATE, b_max=None, max_episode_steps=-1)
    policy, total, gaps = baseline("uniform", env), 0, []
    observation, _ = env.reset(seed=0)
    for _ in range(10_000):
        action = policy(observation)
        gaps += [action] if observation[1] == 0 else []
        observation, reward, *_ = env.step(action)
        total -= reward
    assert set(np.diff(np.flatnonzero(gaps))) == {10}
    assert total / 10_000 == pytest.approx(evaluate(env, policy).cost, rel=0.02)
