import gymnasium as gym
import numpy as np
import pytest
from references import AOII

from token_agents import evaluate
from token_envs.wrappers import RLlibMask, TianshouMask, TorchRLMask


@pytest.mark.parametrize(
    ("wrapper", "key", "mask", "dtype"),
    [
        (TianshouMask, "obs", "mask", bool),
        (RLlibMask, "observations", "action_mask", np.float32),
        (TorchRLMask, "observation", "action_mask", bool),
    ],
)
def test_mask_layouts(wrapper, key, mask, dtype):
    env = gym.make(wrapper(gym.make(AOII, alpha=0.5)).spec)
    observation, info = env.reset(seed=0)
    for _ in range(30):
        assert observation.keys() == {key, mask}
        assert observation in env.observation_space
        assert observation[mask].dtype == dtype
        assert observation[mask].tolist() == info["action_mask"].tolist()
        observation, _, _, _, info = env.step(1)
    by_mask = evaluate(env, lambda o: o[mask][1] * (o[key][1] > 2))
    assert by_mask.cost == evaluate(env.unwrapped, lambda o: o[1] > 2).cost


def test_torchrl_respects_the_mask():
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymWrapper(
        TorchRLMask(gym.make(AOII, strict=True)), categorical_action_encoding=True
    )
    env.set_seed(0)
    assert 0 < envs.TransformedEnv(env, envs.ActionMask()).rollout(300)["action"].sum() < 60
