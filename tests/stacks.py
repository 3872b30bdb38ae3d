"""Wrappers as users write them, and a plain rollout to test scores against."""

import gymnasium as gym
import numpy as np
from gymnasium import wrappers


def rule(observation):
    """For AoII, single or batched."""
    return observation[..., 1] >= 18.5 - 3 * observation[..., 0]


def transformed(env, function):
    shape = np.shape(function(env.observation_space.sample()))
    space = gym.spaces.Box(-np.inf, np.inf, shape)
    return wrappers.TransformObservation(env, lambda o: np.float32(function(o)), space)


def flipped(env):
    return wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)


class Halved(gym.Wrapper):
    """It changes observations without being an ObservationWrapper."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, env.observation_space.shape)

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return np.float32(observation / 2), info

    def step(self, action):
        observation, *rest = self.env.step(action)
        return np.float32(observation / 2), *rest


class LiveMask(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(
            -np.inf, np.inf, (env.observation_space.shape[0] + 1,)
        )

    def observation(self, observation):
        return np.float32([*observation, self.unwrapped.action_masks()[1]])


class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Lossy(gym.ActionWrapper):
    def __init__(self, env, chance=0.3):
        super().__init__(env)
        self.chance = chance

    def action(self, action):
        return action * (self.np_random.random() >= self.chance)


class Cooldown(gym.Wrapper):
    """No update within three slots of the last."""

    since = 9

    def step(self, action):
        action = action and self.since >= 3
        self.since = 0 if action else self.since + 1
        return self.env.step(action)


def rollout(env, act, steps):
    """The true mean cost of one long run, and its standard error from twenty batches."""
    base, costs = env.unwrapped, []
    step = base.step
    base.step = lambda action: (result := step(action), costs.append(-result[1]))[0]
    observation, _ = env.reset(seed=0)
    while len(costs) < steps + 200:
        observation, *_ = env.step(int(act(observation)))
    del base.step
    means = np.reshape(costs[200 : steps + 200], (20, -1)).mean(axis=1)
    return means.mean(), means.std(ddof=1) / 20**0.5
