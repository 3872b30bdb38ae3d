"""An agent behind a frame stack or a delay has an exact score: that of a controller that does the
wrapper's work by itself."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import DelayObservation, FlattenObservation, FrameStackObservation
from hidden import LOSSY
from references import AOI

from token_agents import Controller, evaluate, explain, solve
from token_agents.adapters.tabulating import windows

pytestmark = pytest.mark.filterwarnings("ignore:the optimum lies", "ignore:the controller spends")
SMALL = {"alpha": 0.3, "b_max": 2, "delta_max": 6}


def by_hand(agent, length, padding=None):
    def step(past, observation):
        now = tuple(observation.tolist())
        window = (*(past or [padding or now] * (length - 1)), now)
        return agent(np.array(window)), window[1:]

    return Controller(step, start=())


def rule(window):
    return 0.3 + 0.7 * (window[0, 0] > window[-1, 0] or window[0, 1] > 2)


@pytest.mark.parametrize(
    ("env_id", "padding", "options"),
    [(AOI, "reset", {}), (LOSSY, "reset", {"discount": 0.6}), (AOI, "zero", {"horizon": 4})],
)
def test_a_frame_stack(env_id, padding, options):
    env = gym.make(env_id, **SMALL)
    score = evaluate(FrameStackObservation(env, 3, padding_type=padding), rule, **options)
    same = evaluate(env, by_hand(rule, 3, (0, 0) if padding == "zero" else None), **options)
    assert (score.cost, *score.gap_bounds) == pytest.approx((same.cost, *same.gap_bounds))
    assert "each window of 3 observations" in score.read_as


def test_a_policy_of_ours_behind_a_delay():
    env = gym.make(AOI, **SMALL)
    policy = solve(env).policy
    late = by_hand(lambda window: window[0, 1] > 0 and policy(window[0]), 2, padding=(0, 0))
    why = explain(DelayObservation(env, 1), policy)
    assert why.score.cost == pytest.approx(evaluate(env, late).cost)
    assert why.score.gap > 0.01


def test_a_controller_behind_several_wrappers_in_a_batch():
    def wrapped(env):
        return FlattenObservation(FrameStackObservation(DelayObservation(env, 1), 2))

    def step(turn, seen):
        return turn and seen[1] + seen[3] > 3, 1 - turn

    def same(memory, observation):
        turn, older, old = memory
        return step(turn, [*older, *old])[0], (1 - turn, old, tuple(observation.tolist()))

    envs = gym.make_vec(AOI, 2, "sync", wrappers=[wrapped], **SMALL)
    expected = evaluate(gym.make(AOI, **SMALL), Controller(same, (0, (0, 0), (0, 0))))
    assert evaluate(envs, Controller(step)).cost == pytest.approx(expected.cost)


@pytest.mark.slow
def test_a_model_behind_stable_baselines_own_stack():
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    env = gym.make(AOI, observation="scaled", **SMALL)
    envs = VecFrameStack(DummyVecEnv([lambda: env]), 2)
    model = sb3.PPO("MlpPolicy", envs, seed=0, device="cpu")

    def chance(window):
        inputs, _ = model.policy.obs_to_tensor(window.astype(np.float32).ravel())
        return model.policy.get_distribution(inputs).distribution.probs[0, 1].item()

    expected = evaluate(env, by_hand(chance, 2, padding=(0.0, 0.0)))
    assert evaluate(envs, model, deterministic=False).cost == pytest.approx(expected.cost)


class RunningTotal(gym.ObservationWrapper):
    total = 0

    def observation(self, observation):
        self.total = (self.total + observation[0]) % 2
        return np.array([self.total, observation[1]])


class Glitch(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(0)

    def observation(self, observation):
        return observation * (self.rng.random() > 5e-4)


@pytest.mark.parametrize("wrapper", [RunningTotal, pytest.param(Glitch, marks=pytest.mark.slow)])
def test_further_memory_or_chance_is_still_refused(wrapper):
    with pytest.raises(ValueError, match="no exact score"):
        evaluate(FrameStackObservation(wrapper(gym.make(AOI, **SMALL)), 2), rule)


def test_so_is_an_agent_that_draws_and_one_past_the_limit(monkeypatch):
    env = FrameStackObservation(gym.make(AOI, **SMALL), 2)
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="no exact score"):
        evaluate(env, lambda window: int(rng.random() < 0.5))
    monkeypatch.setattr(windows, "MAX_STEPS", 400)
    with pytest.raises(ValueError, match=r"over 200 windows of 2 observations.* simulate"):
        evaluate(env, rule)


def test_a_window_that_is_far_too_long_is_refused_before_the_agent_is_asked():
    with pytest.raises(ValueError, match=r"^DelayObservation can hold over 25,806 windows of 31"):
        evaluate(DelayObservation(gym.make(LOSSY), 30), lambda _: pytest.fail("it was asked"))
