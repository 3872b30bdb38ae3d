import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FrameStackObservation, NormalizeReward, TransformObservation
from references import AOII, TWO_RATE
from sb3_contrib import RecurrentPPO

from token_agents import Policy, baseline, evaluate, simulate, solve
from token_agents.adapters.agents.actors import CallingConvention
from token_agents.adapters.running.copies import on_copies


def from_age(env, age):
    layout = env.unwrapped.layout
    return Policy(layout, (layout.observations()[:, -1] >= age).astype(float))


def rarely_silent(env):
    """The optimum, but for one mistake that a short run seldom meets."""
    best = solve(env).policy
    sends = evaluate(env, best).occupancy[..., 1]
    table = np.array(best.table, float)
    table.flat[np.where(sends > 1e-5, sends, 1).argmin()] = 0
    return Policy(env.unwrapped.layout, table)


def width_ratio(estimate):
    return np.ptp(estimate.interval) / abs(estimate.optimum) / np.ptp(estimate.gap_interval)


@pytest.mark.parametrize("runs", [3, 6, 30])
@pytest.mark.parametrize(
    ("env_id", "parameters", "policy_of"),
    [
        (AOII, {}, lambda env: from_age(env, 10)),
        (AOII, {}, rarely_silent),
        (TWO_RATE, {"b_max": 2}, lambda env: baseline("greedy", env)),
        (AOII, {"b_max": None}, lambda env: from_age(env, 16)),
    ],
)
def test_the_interval_covers_the_exact_gap_and_is_never_wider(env_id, parameters, policy_of, runs):
    env = gym.make(env_id, **parameters)
    policy = policy_of(env)
    gap = evaluate(env, policy).gap
    assert gap > 0
    estimates = [simulate(env, policy, 3000, runs, seed, confidence=0.9) for seed in range(100)]
    covered = sum(low <= gap <= high for low, high in (each.gap_interval for each in estimates))
    assert covered >= 82  # of 100, with a standard deviation of 3
    assert min(map(width_ratio, estimates)) >= 1 - 1e-9


@pytest.mark.parametrize("age", [9, 10, 11])
def test_it_is_five_times_narrower_near_the_optimum(age):
    env = gym.make(AOII)
    assert evaluate(env, from_age(env, age)).gap < 0.05
    assert width_ratio(simulate(env, from_age(env, age), 2000, 20)) > 5


def test_an_agent_with_memory_has_a_gap():
    env = FrameStackObservation(gym.make(AOII), 2)
    estimate = simulate(env, lambda frames: frames[-1][1] >= 8, 1000, 8, confidence=0.999)
    low, high = estimate.gap_interval
    assert low < 6.33258 / 5.968154 - 1 < high
    assert width_ratio(estimate) > 5


class FreeTokens(gym.Wrapper):
    def step(self, action):
        self.unwrapped.place([5, self.unwrapped.position[-1]])
        return self.env.step(action)


def test_the_advantages_are_not_trusted_where_a_wrapper_moves_the_state():
    estimate = simulate(FreeTokens(gym.make(AOII)), lambda o: o[1] >= 1, 1000, 8)
    assert estimate.gap == pytest.approx(estimate.cost / estimate.optimum - 1)
    assert estimate.gap < -0.5


def test_overspending_has_an_infinite_gap():
    env = gym.make(AOII, b_max=None)
    estimate = simulate(env, from_age(env, 1), 1000, 4)
    assert (estimate.gap, *estimate.gap_interval) == (math.inf,) * 3


@pytest.mark.filterwarnings("error")
def test_a_model_too_large_to_solve_is_still_simulated():
    env = gym.make(AOII, b_max=40_000)
    estimate = simulate(env, from_age(env, 10), 100, 4)
    assert math.isnan(estimate.gap)
    assert any("the limit for a simulated gap" in caveat for caveat in estimate.caveats)


def test_a_recurrent_model_runs_on_copies_as_it_does_alone(monkeypatch):
    env = gym.make(AOII, observation="scaled", max_episode_steps=40)
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 8})
    options = {"slots": 150, "confidence": 0.999, "deterministic": False}
    alone = simulate(env, model, runs=10, batched=False, **options)

    sizes = set()
    predict = type(model.policy).predict

    def noting_sizes(self, observations, *args):
        sizes.add(len(observations))
        return predict(self, observations, *args)

    monkeypatch.setattr(type(model.policy), "predict", noting_sizes)
    together = simulate(env, model, runs=200, **options)
    assert 200 in sizes
    assert alone.interval[0] < together.cost < alone.interval[1]


def test_a_stack_is_copied_only_if_the_copies_share_nothing():
    env = gym.make(AOII, observation="scaled")
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 8})
    peeking = TransformObservation(env, lambda o: o * env.unwrapped.position[0], None)
    stacks = (env, model.get_env(), NormalizeReward(env), peeking, FreeTokens(env))
    copies = [getattr(on_copies(s, model, CallingConvention(), 7), "num_envs", 1) for s in stacks]
    assert copies == [7, 7, 7, 1, 1]
