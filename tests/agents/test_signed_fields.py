"""A field may be negative, as an estimation error is."""

import capped
import gymnasium as gym
import numpy as np
import pytest
from capped import made
from gymnasium.utils.env_checker import check_env

from token_agents import Controller, Policy, evaluate, explain, simulate, solve, train
from token_envs import Budget, System
from token_envs.env import TokenEnv

pytestmark = pytest.mark.filterwarnings("ignore:the optimal policy spends")
forms = pytest.mark.parametrize("observation", ["discrete", "scaled"])


def walk(**more):
    return made(capped.walk, cap=8, b_max=2, **more)


def test_the_closed_form():
    """With one sample in n slots, a random walk's mean square error is (n − 1) / 6."""
    best = solve(made(capped.walk))
    assert best.cost == pytest.approx(8 / 6)
    assert best.distribution("error").mean == pytest.approx(0, abs=1e-9)


@forms
def test_the_environments(observation):
    env = walk(observation=observation, render_mode="ansi")
    check_env(env.unwrapped, skip_render_check=True)
    envs = gym.make_vec(env.spec.id, 50, cap=8, observation=observation)
    envs.reset(seed=0)
    observations, *_ = envs.step(np.zeros(50, int))
    assert observations in envs.observation_space
    assert observations.min() < 0
    best = solve(env)
    assert evaluate(env, lambda o: best.policy(o)).gap == 0
    low, high = simulate(env, best, 2000, 50, confidence=0.999).interval
    assert low < best.cost < high
    env.reset(seed=0)
    assert env.render()


def test_a_field_that_is_never_positive():
    system = System(
        fields={"debt": range(-5, -1)},
        transition=lambda s, pay: {-2 if pay else max(s.debt - 1, -5): 1},
        cost=lambda s, pay: -s.debt,
        start=-2,
        budgets=[Budget(0.5)],
    )
    env = TokenEnv(system, b_max=None)
    assert env.reset()[0] in env.observation_space
    assert (solve(env).cost, system.capped) == (pytest.approx(2.5), ("debt",))


def test_stored_policies_and_pictures(tmp_path):
    env = walk()
    best = solve(env)
    best.policy.save(tmp_path / "policy.json")
    assert evaluate(env, Policy.load(tmp_path / "policy.json", env)).gap == 0
    lazy = Controller(lambda was_far, o: (was_far, o[1] < -2))
    lazy.save(tmp_path / "lazy.json", env)
    why = explain(env, Controller.load(tmp_path / "lazy.json"))
    assert why.score.cost == pytest.approx(evaluate(env, lazy).cost)
    assert why.plot().axes


@pytest.mark.parametrize(("name", "steps"), [("model_based", 5000), ("q_learning", 100_000)])
def test_the_learners(name, steps):
    env = walk()
    assert evaluate(env, train(name, env, steps)).gap < 0.1


@forms
def test_stable_baselines3(observation):
    sb3 = pytest.importorskip("sb3_contrib")
    from stable_baselines3.common.env_checker import check_env

    env = walk(observation=observation)
    check_env(env, warn=False)
    model = sb3.MaskablePPO("MlpPolicy", env, n_steps=32, batch_size=32, seed=0).learn(32)
    assert 0 <= evaluate(env, model).gap < np.inf
    assert 0 <= evaluate(env, train("ppo", env, 100)).gap < np.inf


@forms
def test_jax(observation):
    jax = pytest.importorskip("jax")
    import token_envs.jax
    from token_agents.jax import oracle

    best = solve(walk())
    env, params = token_envs.jax.make(walk().spec.id, cap=8, b_max=2, observation=observation)
    keys = jax.random.split(jax.random.key(0), 20)
    _, state = env.reset(keys[0], params)
    observations, *_ = jax.vmap(env.step, (0, None, None, None))(keys, state, 0, params)
    assert observations.min() < 0
    assert all(map(env.observation_space(params).contains, observations))
    exact = oracle(env)
    assert float(exact.gap(best.policy.probabilities.reshape(exact.masks.shape))) < 1e-6
