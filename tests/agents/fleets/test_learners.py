import gymnasium as gym
import numpy as np
import pytest
from fleets import TINY, VARIED, fleet
from references import FLEET

from token_agents import evaluate, simulate, solve_relaxed, train
from token_agents.api.training import training
from token_agents.learning.registry import FLEET_LEARNERS


class Upside(gym.Wrapper):
    """Counts the steps of all its copies, and turns the costs upside down."""

    steps = 0

    def step(self, action):
        Upside.steps += 1
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = info | {"sensor_costs": -info["sensor_costs"]}
        return observation, -reward, terminated, truncated, info


def above_the_index_policy(name, steps, seed):
    env = gym.make(FLEET, n_sensors=12)
    policies = train(name, env, steps, seed), solve_relaxed(env).policy
    learned, true = (simulate(env, policy, 2000, 40, warmup=500).cost for policy in policies)
    return learned / true - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps", "limit"),
    [("model_based", 1e4, 0.01), ("q_learning", 2e5, 0.08), ("ppo", 5e4, 0.1)],
)
def test_a_dozen_sensors(name, steps, limit):
    assert above_the_index_policy(name, steps, 0) < limit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit"), [("model_based", 0.01), ("q_learning", 0.05), ("ppo", 0.05)]
)
def test_the_targets_hold_on_every_seed(name, limit):
    assert max(above_the_index_policy(name, None, seed) for seed in range(3)) < limit


@pytest.mark.parametrize("name", FLEET_LEARNERS)
def test_a_seed_repeats_whatever_the_checkpoints(name):
    env = fleet(VARIED, 2)
    first, second = (list(training(name, env, marks, 1))[-1] for marks in ([150], [5, 77, 150]))
    assert all(map(np.array_equal, first.indices, second.indices))


@pytest.mark.parametrize("name", FLEET_LEARNERS)
def test_learners_follow_step_and_keep_to_their_budget(name):
    env, Upside.steps = fleet([TINY[0] | {"count": 2}], strict=True), 0
    policy = train(name, Upside(env), steps=2000, seed=0)
    assert 1800 < Upside.steps <= 2000
    assert evaluate(env, policy).cost == pytest.approx(3)  # rewarded for age, it falls silent
