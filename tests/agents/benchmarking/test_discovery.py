"""An agent that wraps its environment is scored through those wrappers, or told how to be."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from references import AOII
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from stacks import flipped, rule
from support import rounded

from token_agents import evaluate

HIGHS = np.array([5, 30])
ADVICE = "yield policy, env"


def scaled_rule(observation):
    return rule(observation * HIGHS)


def scaled(env):
    return wrappers.TransformObservation(
        env, lambda o: np.float32(o / HIGHS), gym.spaces.Box(0, 1, (2,))
    )


def scaled_batch(env):
    return wrappers.vector.TransformObservation(gym.make_vec(env.spec, 4), lambda o: o / HIGHS)


def normalised(env):
    return VecNormalize(DummyVecEnv([lambda: scaled(env)]))


class Holder(gym.Env):
    """A wrapper in all but its class."""

    def __init__(self, env):
        self.held, self.action_space = env, env.action_space
        self.observation_space = gym.spaces.Box(0, 1, (2,))

    def reset(self):
        return self.held.reset()[0] / HIGHS, {}


def model_of_rule(env):
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": []})
    model.policy.action_net.weight.data = torch.tensor([[0.0, 0.0], [15.0, 30.0]])
    model.policy.action_net.bias.data = torch.tensor([0.0, -18.5])
    return model


def using(wrap, hand_back):
    def agent(env, checkpoints, seed):
        own = wrap(env)
        own.reset()
        return hand_back(own)

    return agent


@pytest.mark.parametrize(
    ("wrap", "hand_back"),
    [
        (scaled, lambda env: (scaled_rule, env)),
        (scaled_batch, lambda env: (scaled_rule, env)),
        (flipped, lambda env: (lambda o: not rule(o), env)),
        (scaled, model_of_rule),
        (lambda env: gym.make(env.spec, observation="scaled"), model_of_rule),
        (wrappers.RecordEpisodeStatistics, lambda env: rule),
        (wrappers.NormalizeReward, lambda env: rule),
        (lambda env: gym.make_vec(env.spec, 4), lambda env: lambda o: rule(o[:, :])),
        (
            wrappers.FlattenObservation,
            lambda env: lambda o: rule(np.flatnonzero(o.reshape(37)) - [0, 6]),
        ),
        (lambda env: env, lambda env: lambda _: rule(np.array(env.unwrapped.position))),
        (lambda env: gym.make("CartPole-v1"), lambda env: rule),
    ],
)
def test_the_score_is_right(run, wrap, hand_back):
    cell = run(using(wrap, hand_back))
    assert cell["error"] is None
    assert cell["curve"][0]["cost"] == pytest.approx(evaluate(gym.make(AOII), rule).cost, abs=1e-9)


@pytest.mark.parametrize(
    "wrap",
    [
        scaled,
        scaled_batch,
        flipped,
        normalised,
        Holder,
        wrappers.NormalizeObservation,
        lambda env: wrappers.DelayObservation(env, 2),
        lambda env: gym.make(env.spec, observation="scaled"),
        lambda env: gym.make_vec(env.spec, 2, observation="scaled"),
        lambda env: gym.make_vec(env.spec, 2, "async", wrappers=[scaled]),
    ],
)
def test_a_function_that_could_be_read_two_ways_fails_with_advice(run, wrap):
    assert ADVICE in run(using(wrap, lambda env: scaled_rule))["error"]


def test_a_wrapper_that_was_never_used_still_counts(run):
    def agent(env, checkpoints, seed):
        scaled(env)
        return scaled_rule

    original = gym.Wrapper.__init__
    assert ADVICE in run(agent)["error"]
    assert gym.Wrapper.__init__ is original


def test_running_statistics_are_taken_as_they_stand_and_go_on(run):
    costs = []

    def agent(env, checkpoints, seed):
        env = wrappers.NormalizeObservation(env)
        env.reset(seed=seed)
        for _ in checkpoints:
            for _ in range(100):
                env.step(0)
            mean, count = env.obs_rms.mean[1], env.obs_rms.count
            costs.append(evaluate(env.unwrapped, lambda o, mean=mean: o[1] > mean).cost)
            yield lambda o: o[1] > 0, env
            assert (env.obs_rms.count, env.update_running_mean) == (count, True)

    cell = run(agent)
    assert cell["error"] is None
    assert [point["cost"] for point in cell["curve"]] == rounded(costs)


@pytest.mark.parametrize(
    ("offer", "message"),
    [
        ((rule, gym.make(AOII, alpha=0.5)), "is not the task's system"),
        ((rule, gym.make(AOII, b_max=9)), "is not the task's system"),
        ((rule, None), "must give a policy, or (policy, env)"),
    ],
)
def test_another_environment_is_refused(run, offer, message):
    assert message in run(lambda env, checkpoints, seed: offer)["error"]
