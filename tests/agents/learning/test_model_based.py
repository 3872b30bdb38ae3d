import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from references import AOII, TWO_RATE, VAOI

from token_agents import evaluate, train
from token_envs import Budget, System
from token_envs.env import TokenEnv

SERVER = """
import json, sys, gymnasium
env = gymnasium.make("token_envs:TokenAoII-v0", alpha=0.25, p_r=0.8, p_s=0.5)
for line in sys.stdin:
    request = json.loads(line)
    observation, *rest, _ = env.step(**request) if "action" in request else env.reset(**request)
    print(json.dumps([observation.tolist(), *rest]), flush=True)
"""


class Remote(gym.Env):
    """The dynamics live in another process. All that is here is a layout, from the defaults."""

    def __init__(self, server):
        self.server, self.layout = server, gym.make(AOII).unwrapped.layout
        self.observation_space, self.action_space = self.layout.space(), gym.spaces.Discrete(2)

    def ask(self, **request):
        print(json.dumps(request), file=self.server.stdin, flush=True)
        observation, *rest = json.loads(self.server.stdout.readline())
        return np.array(observation), *rest, {}

    def reset(self, *, seed=None, options=None):
        return self.ask(seed=seed)

    def step(self, action):
        return self.ask(action=action)


def test_learns_with_the_true_model_out_of_reach():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], **pipes) as server:
        policy = train("model_based", Remote(server), 10_000)
    assert evaluate(gym.make(AOII, alpha=0.25, p_r=0.8, p_s=0.5), policy).gap < 0.005
    assert evaluate(gym.make(AOII), policy).gap > 0.02  # it did not solve the defaults instead


@pytest.mark.parametrize(
    ("env_id", "parameters"),
    [
        (AOII, {}),
        pytest.param(TWO_RATE, {}, marks=pytest.mark.slow),
        pytest.param(VAOI, {}, marks=pytest.mark.slow),
        pytest.param(AOII, {"refill": "steady"}, marks=pytest.mark.slow),
    ],
)
def test_ten_thousand_steps_are_enough(env_id, parameters):
    env = gym.make(env_id, **parameters)
    gaps = [evaluate(env, train("model_based", env, 10_000, seed)).gap for seed in range(5)]
    assert np.mean(gaps) < 0.005


def test_learns_a_system_where_no_states_are_alike():
    draw = np.random.default_rng(0)
    system = System(
        fields={"x": range(8)},
        transition=draw.dirichlet(np.full(8, 0.3), (2, 8)),
        cost=draw.uniform(0, 10, (8, 2)),
        start=0,
        budgets=[Budget(0.3)],
    )
    env = TokenEnv(system)
    assert evaluate(env, train("model_based", env, 10_000)).gap < 0.01
