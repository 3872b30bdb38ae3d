"""Networks, and Stable-Baselines3's models and batches."""

import csv

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from references import AOII
from sb3_contrib import RecurrentPPO
from scipy.special import expit
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize
from stacks import Halved, rule
from support import rounded

from token_agents import evaluate, simulate
from token_agents.sb3 import ExactGapCallback, VecEnvAdapter

SMALL = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "seed": 0}
PLAIN = gym.make(AOII)


def scaled(copies=2, **options):
    return make_vec_env(
        f"token_envs:{AOII}", copies, env_kwargs={"observation": "scaled"}, **options
    )


def linear():
    """Its second output is the greater where `rule` updates."""
    layer = torch.nn.Linear(2, 2)
    layer.weight.data = torch.tensor([[0.0, 0.0], [3.0, 1.0]])
    layer.bias.data = torch.tensor([0.0, -18.5])
    return torch.nn.Sequential(layer, torch.nn.Dropout(0.5))


def by_hand(model, view):
    return evaluate(PLAIN, lambda o: model.predict(view(o), deterministic=True)[0]).cost


def test_the_user_says_what_a_network_returns():
    net, hard = linear(), evaluate(PLAIN, rule).cost
    soft = pytest.approx(evaluate(PLAIN, lambda o: expit(3 * o[0] + o[1] - 18.5)).cost)
    assert evaluate(PLAIN, net, returns="values").cost == rounded(hard)
    assert evaluate(PLAIN, net, returns="logits").cost == rounded(hard)
    assert evaluate(PLAIN, net, returns="logits", deterministic=False).cost == soft
    chances = torch.nn.Sequential(net, torch.nn.Softmax(1))
    assert evaluate(PLAIN, chances, returns="probabilities").cost == soft
    assert evaluate(PLAIN, rule, returns="actions").cost == rounded(hard)
    assert net.training


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "say what Sequential returns"),
        ({"returns": "probabilities"}, "must return probabilities"),
        ({"returns": "logit"}, "did you mean 'logits'"),
        ({"returns": "values", "deterministic": False}, "values give no distribution"),
    ],
)
def test_nothing_is_guessed(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(PLAIN, linear(), **options)


@pytest.mark.slow
def test_a_normaliser_is_applied_once_as_it_stands(tmp_path):
    envs = VecNormalize(scaled())
    model = PPO("MlpPolicy", envs, **SMALL).learn(128)
    count, single = envs.obs_rms.count, gym.make(AOII, observation="scaled")
    truth = by_hand(model, lambda o: envs.normalize_obs(np.float32(o / [5, 30])))
    assert evaluate(envs, model).cost == evaluate(single, model).cost == truth
    assert (envs.obs_rms.count, envs.training) == (count, True)

    model.save(tmp_path / "model"), envs.save(tmp_path / "statistics")
    loaded, again = (
        PPO.load(tmp_path / "model"),
        VecNormalize.load(tmp_path / "statistics", scaled()),
    )
    with pytest.raises(ValueError, match="trained under a VecNormalize"):
        evaluate(single, loaded)
    with pytest.raises(ValueError, match=r"VecNormalize .* Set its training to False"):
        evaluate(again, loaded)
    again.training = False
    assert evaluate(again, loaded).cost == truth
    with pytest.warns(RuntimeWarning, match="no statistics yet"):
        evaluate(VecNormalize(scaled(), training=False), loaded)


def test_a_model_without_its_wrappers_is_doubted():
    single = gym.make(AOII, observation="scaled")
    model = PPO("MlpPolicy", wrappers.TransformObservation(single, np.sqrt, None), **SMALL)
    for env in (single, gym.make(AOII, observation="scaled")):
        with pytest.warns(RuntimeWarning, match="may not be that of the agent"):
            evaluate(env, model)


def test_workers_and_monitors_are_left_alone(tmp_path):
    envs = scaled(
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "fork"},
        monitor_dir=str(tmp_path),
        wrapper_class=Halved,
    )
    try:
        envs.reset()
        logs = [path.read_text() for path in sorted(tmp_path.iterdir())]
        assert evaluate(envs, lambda o: rule(o * [10, 60])).cost == rounded(
            evaluate(PLAIN, rule).cost
        )
        assert envs.get_attr("total_steps") == [0, 0]
        assert [path.read_text() for path in sorted(tmp_path.iterdir())] == logs
    finally:
        envs.close()


class Coin:
    def predict(self, observations, deterministic=True):
        return np.random.randint(2, size=len(observations)), None  # noqa: NPY002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "build", "message"),
    [
        (
            scaled(),
            lambda env: RecurrentPPO("MlpLstmPolicy", env, **SMALL),
            "RecurrentPPO is recurrent",
        ),
        (VecFrameStack(scaled(), 12), lambda env: PPO("MlpPolicy", env, **SMALL), "VecFrameStack"),
        (PLAIN, lambda env: Coin(), "Coin gave two answers"),
    ],
)
def test_models_with_memory_or_chance_are_refused_and_simulated(env, build, message):
    """Untrained, each of them tosses a nearly fair coin."""
    model = build(env)
    with pytest.raises(ValueError, match=f"{message}.*simulate"):
        evaluate(env, model)
    low, high = simulate(env, model, 300, 6, confidence=0.999, deterministic=False).interval
    assert low < evaluate(PLAIN, lambda _: 0.5).cost < high


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: VecNormalize(VecEnvAdapter(gym.make_vec(AOII, 2, observation="scaled"))),
        lambda: wrappers.NormalizeObservation(gym.make(AOII, max_episode_steps=20)),
    ],
)
def test_the_callback_changes_neither_training_nor_its_log(make, tmp_path):
    weights, logs = [], []
    for callback in (None, ExactGapCallback(PLAIN, every=50)):
        model = PPO("MlpPolicy", env := make(), **SMALL)
        model.set_logger(configure(str(tmp_path), ["csv"]))
        model.learn(128, callback).logger.close()
        weights.append(model.policy.parameters_to_vector())
        rows = csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())
        own = [row for row in rows if not row.get("exact/gap")]
        logs.append([(row["time/total_timesteps"], row["train/loss"]) for row in own])
    assert np.array_equal(*weights)
    assert logs[0] == logs[1]
    if isinstance(env, VecNormalize):
        truth = by_hand(model, lambda o: env.normalize_obs(o / [5, 30]))
    else:
        truth = by_hand(model, lambda o: (o - env.obs_rms.mean) / np.sqrt(env.obs_rms.var + 1e-8))
    assert callback.history[-1][1].cost == pytest.approx(truth)
