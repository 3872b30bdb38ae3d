import gymnasium as gym
import numpy as np
import pytest
from references import AOII, TWO_RATE
from support import rounded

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
    assert by_mask.cost == rounded(evaluate(env.unwrapped, lambda o: o[1] > 2).cost)


def test_torchrl_respects_the_mask():
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymWrapper(
        TorchRLMask(gym.make(AOII, strict=True)), categorical_action_encoding=True
    )
    env.set_seed(0)
    assert 0 < envs.TransformedEnv(env, envs.ActionMask()).rollout(300)["action"].sum() < 60


@pytest.mark.parametrize("mode", [None, "SameStep"])
def test_torchrl_wraps_the_native_batch(mode):
    envs = pytest.importorskip("torchrl.envs")
    batch = gym.make_vec(
        TWO_RATE, 3, max_episode_steps=4, autoreset_mode=mode, observation="scaled"
    )
    env = envs.GymWrapper(batch, categorical_action_encoding=True)

    run = env.rollout(10, lambda *_: env.action_spec.zero(), break_when_any_done=False)
    ages = [1, 2, 3, 4, 1, 2, 3, 4, 1, 2]
    assert (run["observation"][..., 2] * 20).round().tolist() == [ages] * 3
    assert (run["next", "observation"][0, :, 2] * 20 - 1).round().tolist() == ages
    assert (-run["next", "reward"][0, :, 0]).tolist() == ages


@pytest.mark.parametrize("observation", ["discrete", "scaled"])
def test_rllibs_masking_module_respects_the_mask(observation, monkeypatch):
    """The module is built in this process. Ray is never started."""
    monkeypatch.setenv("RAY_ENABLE_AUTO_CONNECT", "0")
    ray = pytest.importorskip("ray")
    import torch
    from ray.rllib.algorithms.ppo.ppo_catalog import PPOCatalog
    from ray.rllib.core.rl_module.rl_module import RLModuleSpec
    from ray.rllib.examples.rl_modules.classes import action_masking_rlm

    env = RLlibMask(gym.make(AOII, strict=True, observation=observation))
    kind, spaces = (
        action_masking_rlm.ActionMaskingTorchRLModule,
        (env.observation_space, env.action_space),
    )
    module = RLModuleSpec(kind, *spaces, catalog_class=PPOCatalog, model_config={}).build()
    torch.manual_seed(0)
    seen, updates = env.reset(seed=0)[0], 0
    for _ in range(300):
        batch = {"obs": {key: torch.as_tensor(value)[None] for key, value in seen.items()}}
        logits = module.forward_inference(batch)["action_dist_inputs"][0]
        action = int(torch.distributions.Categorical(logits=logits).sample())
        seen, updates = env.step(action)[0], updates + action
    assert 0 < updates < 60
    assert not ray.is_initialized()
