"""The optimum of one episode, and agents that see the time."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FrameStackObservation, TimeAwareObservation
from references import AOII, TWO_RATE
from stable_baselines3 import PPO
from tabular import LAKE, Plain

from token_agents import Controller, baseline, evaluate, explain, solve, to_matrices


def small(**parameters):
    return gym.make(AOII, delta_max=8, alpha=0.3, **{"b_max": 2, **parameters})


pytestmark = pytest.mark.filterwarnings("ignore:.*age cap")


@pytest.mark.parametrize("horizon", [1, 2, 40])
def test_the_best_controller_meets_backward_induction(horizon):
    matrices = to_matrices(small())
    values = np.zeros(matrices.start.size)
    for _ in range(horizon):
        expected = np.column_stack([each @ values for each in matrices.transitions])
        values = (matrices.costs + expected).min(axis=1)
    best = solve(small(), horizon=horizon)
    assert best.episode_return == pytest.approx(-matrices.start @ values)
    assert isinstance(best.policy, Controller)
    as_a_users = Controller(best.policy.step)
    assert evaluate(small(), as_a_users, horizon=horizon).gap == 0
    assert explain(small(), best, horizon=horizon).cause is None


@pytest.mark.parametrize("env", [lambda: small(b_max=None), lambda: gym.make(TWO_RATE, b_max=None)])
def test_without_buckets_it_keeps_the_budgets_over_the_episode(env):
    best = solve(env(), horizon=25)
    score = evaluate(env(), Controller(best.policy.step), horizon=25)
    assert (score.feasible, score.gap) == (True, pytest.approx(0, abs=1e-8))


@pytest.mark.parametrize("b_max", [2, None])
@pytest.mark.parametrize("name", ["random", "uniform", "never"])
def test_the_losses_add_up_to_the_gap(name, b_max):
    env = small(b_max=b_max)
    why = explain(env, baseline(name, env), horizon=30, discount=0.9)
    score = evaluate(env, baseline(name, env), horizon=30)
    assert sum(why.totals.values()) == pytest.approx(score.cost - score.optimum)
    assert why.losses.sum() + why.totals["budget"] == pytest.approx(score.cost - score.optimum)
    assert why.losses.min() >= 0 < len(why.mistakes())


def test_the_long_run_optimum_hoards_at_the_end():
    why = explain(small(), solve(small()), horizon=10)
    assert (why.cause, why.mistakes(1)[0].best) == ("waits too long", "update")


def test_a_horizon_past_the_limit_is_refused_at_once():
    with pytest.raises(ValueError, match="lower the horizon"):
        solve(gym.make(TWO_RATE), horizon=100_000)
    with pytest.raises(ValueError, match="not both"):
        solve(small(), horizon=5, discount=0.9)


def test_an_agent_that_sees_the_time_is_scored_exactly():
    best = solve(small(), horizon=12)
    env = TimeAwareObservation(small(), flatten=False)
    score = evaluate(env, lambda o: best.policy.step(o["time"][0], o["obs"])[0], horizon=12)
    assert (score.cost, score.gap) == (pytest.approx(best.cost), 0)


@pytest.mark.slow
def test_so_is_a_network_with_its_draws():
    env = TimeAwareObservation(gym.make(LAKE, max_episode_steps=12))
    model = PPO("MlpPolicy", env, seed=1)

    def action(slot, state):
        return model.predict(np.append(np.eye(16)[state], slot), deterministic=True)[0]

    plain = Plain.of(env)
    score = evaluate(env, model, horizon=12)
    assert score.episode_return == pytest.approx(plain.total(12, agent=action), abs=1e-12)
    assert len({int(action(slot, 0)) for slot in range(12)}) > 1
    drawing = evaluate(env, model, horizon=12, deterministic=False)
    uniform = evaluate(gym.make(LAKE), lambda state: np.full(4, 0.25), horizon=12)
    assert drawing.episode_return == pytest.approx(uniform.episode_return, rel=0.1)


def test_other_memory_and_a_longer_horizon_are_refused():
    timed = TimeAwareObservation(gym.make(LAKE, max_episode_steps=12))
    with pytest.raises(ValueError, match="horizon=12 scores one episode"):
        evaluate(timed, lambda observation: 1)
    with pytest.raises(ValueError, match="end after 12 steps"):
        evaluate(timed, lambda observation: 1, horizon=13)
    with pytest.raises(ValueError, match="memory or chance"):
        evaluate(FrameStackObservation(timed, 2), lambda observation: 1, horizon=12)


class Late(gym.ObservationWrapper):
    """It shows the state until the 200th step, and then 0."""

    def reset(self, **arguments):
        self.steps = 0
        return super().reset(**arguments)

    def observation(self, state):
        self.steps += 1
        return state * (self.steps <= 200)


def test_a_clock_that_shows_only_in_long_episodes_is_found():
    actions = solve(gym.make(LAKE), discount=0.999).policy.table.argmax(axis=1)
    env = Late(gym.make(LAKE, max_episode_steps=-1))
    expected = Plain.of(env).total(300, agent=lambda slot, state: actions[state * (slot < 200)])
    assert evaluate(env, actions.__getitem__, horizon=300).episode_return == pytest.approx(expected)
