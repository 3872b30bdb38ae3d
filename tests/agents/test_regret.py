import gymnasium as gym
import pytest
from references import AOII

from token_agents import RecordRegret


def test_regret_runs_on_across_episodes():
    env, total = RecordRegret(gym.make(AOII)), 0
    for seed in range(3):
        assert env.reset(seed=seed)[1]["regret"] == pytest.approx(total, abs=1e-3)
        for _ in range(100):
            _, reward, _, _, info = env.step(0)
            total += -reward - 5.968154
    assert info["regret"] == pytest.approx(total, abs=1e-3)
