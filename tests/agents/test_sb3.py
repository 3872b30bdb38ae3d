import csv
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from references import AOII, TWO_RATE
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor
from support import rounded

from token_agents import evaluate, solve
from token_agents.sb3 import ExactGapCallback, VecEnvAdapter
from token_envs.wrappers import RLlibMask

SMALL = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}


@pytest.mark.parametrize("env_id", [name for name in gym.registry if name.startswith("Token")])
def test_checker_has_no_complaint(env_id):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id, render_mode="rgb_array"), skip_render_check=False)


@pytest.mark.slow
def test_masks_reach_spawned_workers():
    envs = make_vec_env(
        f"token_envs:{AOII}",
        n_envs=2,
        env_kwargs={"strict": True},
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "spawn"},
    )
    try:
        assert MaskablePPO("MlpPolicy", envs, **SMALL).learn(256).num_timesteps == 256
    finally:
        envs.close()


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("native", [True, False])
def test_adapter_resets_in_the_same_step(native, mode):
    options = {"autoreset_mode": mode}
    if not native:
        options = {"vectorization_mode": "sync", "vector_kwargs": options | {"copy": False}}
    envs = VecEnvAdapter(gym.make_vec(TWO_RATE, 3, max_episode_steps=4, **options))
    envs.seed(0)
    envs.reset()
    for step in range(1, 13):
        observations, rewards, done, infos = envs.step(np.zeros(3, int))
        assert rewards.tolist() == [-((step - 1) % 4 + 1)] * 3
        assert done.tolist() == [step % 4 == 0] * 3
        if done[0]:
            assert (observations[0, 2], infos[0]["terminal_observation"][2]) == (1, 5)
            assert infos[0]["TimeLimit.truncated"] is True
            assert not envs.action_masks()[:, 1].any()
    with pytest.raises(AttributeError):
        envs.get_attr("nothing")


def test_adapter_carries_dict_observations():
    envs = VecEnvAdapter(
        gym.make_vec(TWO_RATE, 2, "sync", wrappers=[RLlibMask], max_episode_steps=1)
    )
    envs.reset()
    observations, _, _, infos = envs.step(np.zeros(2, int))
    assert observations["observations"][1, 2] == 1
    assert infos[1]["terminal_observation"]["observations"][2] == 2
    assert MaskablePPO("MultiInputPolicy", envs, **SMALL).learn(64).num_timesteps == 64


def test_adapter_keeps_masks_in_training_and_in_evaluation():
    envs = VecMonitor(VecEnvAdapter(gym.make_vec(AOII, 8, strict=True, max_episode_steps=20)))
    model = MaskablePPO("MlpPolicy", envs, **SMALL).learn(512)
    for actor in (model, solve(gym.make(AOII)).policy):
        _, lengths = evaluate_policy(actor, envs, 8, return_episode_rewards=True)
        assert lengths == [20] * 8


@pytest.mark.parametrize("kind", [PPO, MaskablePPO, DQN])
def test_models_are_scored_as_they_act(kind):
    env = gym.make(AOII, delta_max=8)
    model = kind("MlpPolicy", env, seed=1)
    by_hand = evaluate(env, lambda observation: model.predict(observation, deterministic=True)[0])
    assert evaluate(env, model).cost == pytest.approx(by_hand.cost)
    with pytest.raises(ValueError, match="was trained on"):
        evaluate(gym.make(AOII), model)
    if kind is not DQN:  # an untrained actor tosses a nearly fair coin
        coin = evaluate(env, lambda _: 0.5).cost
        assert evaluate(env, model, deterministic=False).cost == pytest.approx(coin, rel=1e-3)


def test_callback_logs_the_exact_gap(tmp_path):
    env = gym.make(AOII)
    model = MaskablePPO("MlpPolicy", VecEnvAdapter(gym.make_vec(AOII, 4)), **SMALL)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    callback = ExactGapCallback(env, every=100)
    model.learn(256, callback)
    model.logger.close()
    rows = csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())
    logged = [
        (int(r["time/total_timesteps"]), float(r["exact/gap"])) for r in rows if r["exact/gap"]
    ]
    assert logged == [(steps, score.gap) for steps, score in callback.history]
    assert [steps for steps, _ in logged] == [100, 200, 256]
    assert logged[-1][1] == rounded(evaluate(env, model).gap)


def short_batch(mode, kind):
    if kind == "native":
        return gym.make_vec(AOII, 2, max_episode_steps=10, autoreset_mode=mode)
    return gym.vector.SyncVectorEnv(
        [lambda: gym.make(AOII, max_episode_steps=10)] * 2, autoreset_mode=mode
    )


@pytest.mark.parametrize("kind", ["native", "sync"])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_an_episodes_last_info_is_passed_on(mode, kind):
    recorded = VecEnvAdapter(gym.wrappers.vector.RecordEpisodeStatistics(short_batch(mode, kind)))
    monitored = VecMonitor(VecEnvAdapter(short_batch(mode, kind)), info_keywords=("cost",))
    for envs in (recorded, monitored):
        envs.seed(0)
        envs.reset()
        steps = [envs.step(np.zeros(2, int)) for _ in range(20)]
        episodes = [info["episode"] for *_, infos in steps for info in infos if "episode" in info]
        returns = np.reshape([rewards for _, rewards, _, _ in steps], (2, 10, 2)).sum(axis=1)
        assert [each["r"] for each in episodes] == pytest.approx(returns.ravel())
    assert [each["cost"].tolist() for each in episodes] == [[0]] * 4


@pytest.mark.parametrize("kind", ["native", "sync"])
def test_setting_an_attribute_takes_effect_or_is_refused(kind):
    batch = gym.wrappers.vector.TransformReward(short_batch(AutoresetMode.NEXT_STEP, kind), abs)
    envs = VecEnvAdapter(batch)
    for name in ("alpha", "model", "max_episode_steps", "render_mode"):
        with pytest.raises(ValueError, match=f"setting '{name}' would have no effect"):
            envs.set_attr(name, 1)
    envs.set_attr("func", lambda reward: 7 + 0 * reward)
    envs.reset()
    assert envs.step(np.zeros(2, int))[1].tolist() == [7, 7]
    envs.set_attr("strict", True)
    assert envs.get_attr("strict") == [True, True]
    envs.reset()
    with pytest.raises(ValueError, match="masked"):
        envs.step(np.ones(2, int))


def test_one_copys_own_wrapper_can_be_set():
    class Paid(gym.RewardWrapper):
        pay = 1.0

        def reward(self, reward):
            return self.pay

    envs = VecEnvAdapter(gym.vector.SyncVectorEnv([lambda: Paid(gym.make(AOII))] * 2))
    envs.set_attr("pay", 5.0, indices=1)
    envs.reset()
    assert envs.step(np.zeros(2, int))[1].tolist() == envs.get_attr("pay") == [1, 5]
