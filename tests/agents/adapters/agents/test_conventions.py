"""An agent is read in every way that it allows, and an argument is obeyed or refused."""

import io
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box, Discrete
from references import AOII, POWER
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from sb3_contrib.common.wrappers import ActionMasker
from scipy.special import softmax
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import rounded

from token_agents import Policy, baseline, benchmark, evaluate, simulate, solve

PLAIN = gym.make(AOII)
FROM_EIGHT = rounded(evaluate(PLAIN, lambda o: o[1] >= 8).cost)
SMALL_POWER = gym.make(POWER, delta_max=8, b_max=4)


def copies(count, make=lambda: gym.make(AOII)):
    return DummyVecEnv([make] * count)


def reloaded(model, **options):
    saved = io.BytesIO()
    model.save(saved)
    return type(model).load(io.BytesIO(saved.getvalue()), **options)


def first_row_or_zero(batch):
    return batch[0, 1] >= 8 if batch.ndim == 2 else 0


def prefers_high_power(batch):
    return np.tile([0.0, 1, 2], (len(batch), 1))


def sample(env, agent, **options):
    return simulate(env, agent, 50, 2, **options)


@pytest.mark.parametrize("score", [evaluate, sample])
def test_two_readings_that_differ_are_refused(score):
    with pytest.raises(ValueError, match="batched=False or batched=True"):
        score(copies(1), first_row_or_zero)
    assert "on a batch" in score(copies(1), first_row_or_zero, batched=True).read_as
    assert score(copies(1), first_row_or_zero, batched=False).rates == rounded((0,))


def test_they_are_refused_without_a_table_too():
    envs = copies(1, lambda: wrappers.DelayObservation(gym.make(AOII), 1))
    with pytest.raises(ValueError, match="batched=False or batched=True"):
        sample(envs, first_row_or_zero)
    assert sample(envs, first_row_or_zero, batched=True).rates[0] > 0
    assert sample(envs, lambda o: o[..., 1] >= 8).rates[0] > 0


def test_two_copies_with_two_fields_are_no_second_reading():
    score = evaluate(copies(2), lambda o: o[1] >= 8)
    assert score.cost == FROM_EIGHT
    assert score.read_as == (
        "<lambda> was called on one observation at a time, and its answer was taken as the action."
    )


def test_a_batch_function_that_mixes_its_copies_is_not_read_as_single():
    with pytest.raises(ValueError, match="batched"):
        evaluate(copies(3), lambda b: b[..., 1] > b[..., 1].mean())


def test_a_single_environment_gives_a_batch_only_when_asked():
    with pytest.raises(ValueError, match=r"raised IndexError.*batched=True"):
        evaluate(PLAIN, lambda b: b[:, 1] >= 8)
    assert evaluate(PLAIN, lambda b: b[:, 1] >= 8, batched=True).cost == FROM_EIGHT


def test_a_benchmark_reads_as_evaluate_does(tmp_path):
    def unsaid(env, checkpoints, seed):
        return first_row_or_zero, DummyVecEnv([lambda: env])

    def undeclared(env, checkpoints, seed):
        gym.make_vec(env.spec, 1).reset()
        return first_row_or_zero

    def said(env, checkpoints, seed):
        return *unsaid(env, checkpoints, seed), {"batched": True}

    results = benchmark(tmp_path, [unsaid, undeclared, said], ["aoii"], seeds=1, steps=9, jobs=1)
    cells = {cell["agent"]: cell for cell in results.cells}
    assert "batched=True" in cells["unsaid"]["error"]
    assert "batched=True" in cells["undeclared"]["error"]
    assert cells["said"]["curve"][-1]["cost"] == FROM_EIGHT


@pytest.mark.parametrize("kind", ["SubprocVecEnv", "async"])
def test_an_agent_that_asks_the_workers_sees_the_states_being_scored(kind):
    if kind == "async":
        envs = gym.make_vec(AOII, 2, "async")
        masks = lambda: np.array(envs.call("action_masks"))  # noqa: E731
    else:
        envs = SubprocVecEnv([lambda: gym.make(f"token_envs:{AOII}")] * 2, "fork")
        masks = lambda: get_action_masks(envs)  # noqa: E731
    own_class = type(envs)
    try:
        envs.reset()
        assert evaluate(envs, lambda b: (b[:, 1] >= 8) & masks()[:, 1]).cost == FROM_EIGHT
        assert type(envs) is own_class
        assert not masks()[:, 1].any()
        ask_workers = envs.call if kind == "async" else envs.env_method
        with pytest.raises(ValueError, match="raised"):
            evaluate(envs, lambda b: np.array(ask_workers("action_masks"))[:, 1])
    finally:
        envs.close()


class OwnMasks(gym.ActionWrapper):
    def action(self, action):
        return 2 - action

    def action_masks(self):
        return self.unwrapped.action_masks()[::-1]


class Shield(gym.ActionWrapper):
    def action(self, action):
        return action * self.unwrapped.action_masks()[action]


def reverse(env):
    return wrappers.TransformAction(env, lambda action: 2 - action, None)


@pytest.mark.parametrize(
    ("wrap", "order"),
    [
        (reverse, [2, 1, 0]),
        (OwnMasks, [2, 1, 0]),
        (lambda env: reverse(OwnMasks(env)), [0, 1, 2]),
        (Shield, [0, 1, 2]),
        (lambda env: wrappers.TransformAction(env, [2, 0, 1, 1].__getitem__, Discrete(4)), None),
        (
            lambda env: wrappers.vector.TransformAction(gym.make_vec(env.spec, 2), lambda a: 2 - a),
            [2, 1, 0],
        ),
    ],
)
def test_masks_go_through_action_wrappers(wrap, order):
    def values(batch):
        return prefers_high_power(batch)[:, order or [2, 0, 1, 1]]

    greedy = evaluate(SMALL_POWER, baseline("greedy", SMALL_POWER)).cost
    assert evaluate(wrap(SMALL_POWER), values, returns="values", masked=True).cost == rounded(
        greedy
    )


def test_a_wrappers_own_masks_go_through_those_above_it():
    low_only = ActionMasker(SMALL_POWER, lambda env: env.unwrapped.action_masks() & [1, 1, 0])
    score = evaluate(
        reverse(low_only), lambda b: prefers_high_power(b)[:, ::-1], returns="values", masked=True
    )
    assert score.cost == rounded(evaluate(SMALL_POWER, lambda _: 1).cost)


def test_masks_go_through_them_without_a_table_too():
    framed = wrappers.FrameStackObservation(SMALL_POWER, 2)
    options = {"returns": "values", "masked": True}
    expected = sample(framed, prefers_high_power, **options)
    routed = sample(reverse(framed), lambda b: prefers_high_power(b)[:, ::-1], **options)
    assert routed.cost == rounded(expected.cost) != sample(framed, lambda _: 2).cost


def test_a_model_is_told_that_it_trained_on_other_masks():
    env = reverse(gym.make(POWER, delta_max=4))
    with pytest.warns(RuntimeWarning, match="action_masks of its own"):
        evaluate(env, MaskablePPO("MlpPolicy", env, seed=0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("score", [evaluate, sample])
def test_masks_that_were_only_assumed_are_warned_of(score):
    with pytest.warns(RuntimeWarning, match="masked=True or masked=False"):
        assumed = score(SMALL_POWER, prefers_high_power, returns="values")
    assert score(SMALL_POWER, prefers_high_power, returns="values", masked=True).cost == rounded(
        assumed.cost
    )
    unmasked = score(SMALL_POWER, prefers_high_power, returns="values", masked=False)
    assert unmasked.cost == rounded(score(SMALL_POWER, lambda _: 2).cost) != assumed.cost
    score(PLAIN, lambda b: prefers_high_power(b)[:, :2], returns="values")  # they change nothing


def test_a_maskable_model_can_be_denied_its_masks():
    model = MaskablePPO("MlpPolicy", SMALL_POWER, seed=1)
    model.policy.action_net.bias.data[2] = 9
    assert evaluate(SMALL_POWER, model, masked=False).cost == rounded(
        evaluate(SMALL_POWER, lambda _: 2).cost
    )
    assert "with the action masks" in evaluate(SMALL_POWER, model).read_as


def test_the_likeliest_action_is_taken_from_any_probabilities():
    def probabilities(batch):
        return softmax(np.column_stack([np.zeros(len(batch)), batch[:, 1] - 7.5]), axis=1)

    table = probabilities(PLAIN.unwrapped.layout.observations())
    agents = [
        (probabilities, {"returns": "probabilities"}),
        (lambda o: probabilities(o[None])[0, 1], {}),
        (Policy(PLAIN.unwrapped.layout, table), {}),
    ]
    for agent, options in agents:
        assert evaluate(PLAIN, agent, deterministic=True, **options).cost == FROM_EIGHT
        drawn = evaluate(PLAIN, agent, **options).cost
        assert (
            rounded(drawn)
            == evaluate(PLAIN, agent, deterministic=False, **options).cost
            != FROM_EIGHT
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate(PLAIN, lambda o: 1, masked=True), "masked=True needs a choice"),
        (lambda: evaluate(PLAIN, PPO("MlpPolicy", PLAIN), masked=True), "takes no action_masks"),
        (lambda: evaluate(PLAIN, lambda o: 1, batched="yes"), "batched must be True, False or"),
        (lambda: sample(PLAIN, lambda o: random.random() < 0.5, deterministic=True), "draws its"),
        (lambda: evaluate(PLAIN, lambda o, extra: 1), "<lambda> raised TypeError"),
        (lambda: evaluate(PLAIN, lambda o: None), "must return 0, 1 or"),
        (lambda: evaluate(PLAIN, lambda o: {"action": 1}), "must return 0, 1 or"),
        (lambda: evaluate(PLAIN, lambda o: (1, [2, 3])), "must return 0, 1 or"),
        (lambda: evaluate(PLAIN, lambda b: (b, b), returns="logits"), "got tuple"),
        (lambda: evaluate(PLAIN, PPO), "a policy must be"),
        (lambda: evaluate(FourValues(PLAIN), lambda o: 1), "step of FourValues must return 5"),
        (lambda: evaluate(NoSeed(PLAIN), lambda o: 1), "reset of NoSeed raised TypeError"),
    ],
)
def test_a_refusal_names_its_reason(call, message):
    with pytest.raises(ValueError, match=message):
        call()


class FourValues(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)[:4]


class NoSeed(gym.Wrapper):
    def reset(self):
        return self.env.reset()


def with_predict(predict):
    return type("Mine", (), {"predict": staticmethod(predict)})()


@pytest.mark.parametrize(
    "predict",
    [
        lambda state: state[1] >= 8,
        lambda b, **_: (b[:, 1] >= 8, b[:, 0] / 2),
        lambda b, state=None: (b[:, 1] >= 8, b[:, 0] / 2, {}),
    ],
)
def test_a_predict_of_another_shape_is_scored(predict):
    assert evaluate(PLAIN, with_predict(predict)).cost == FROM_EIGHT


def test_a_predict_is_recurrent_only_if_it_uses_its_state():
    def on_last_age(batch, state=None):
        return (batch if state is None else state)[..., 1] >= 8, batch

    with pytest.raises(ValueError, match="Mine is recurrent"):
        evaluate(PLAIN, with_predict(on_last_age))
    with pytest.raises(ValueError, match="the first is no action"):
        evaluate(PLAIN, with_predict(lambda b: (b[:, 1] / 31, b[:, 1] >= 8)))


def test_a_model_that_holds_a_policy_is_asked_itself():
    class Contrary:
        policy = solve(PLAIN).policy

        def __call__(self, observation):
            return observation[1] >= 8

    assert evaluate(PLAIN, Contrary()).cost == FROM_EIGHT


def test_an_epsilon_greedy_model_has_a_table():
    model = DQN("MlpPolicy", SMALL_POWER, seed=0)
    model.exploration_rate = 0.3
    layout = SMALL_POWER.unwrapped.layout
    greedy, _ = model.predict(layout.observations(), deterministic=True)
    truth = evaluate(SMALL_POWER, Policy(layout, 0.7 * np.eye(3)[greedy] + 0.1)).cost
    score = evaluate(SMALL_POWER, model, deterministic=False)
    assert score.cost == pytest.approx(truth)
    assert "epsilon 0.3" in score.read_as


def test_a_models_action_space_is_checked():
    scaled = gym.make(AOII, observation="scaled")
    continuous = wrappers.TransformAction(scaled, lambda a: int(a[0] > 0.5), Box(0, 1, (1,)))
    with pytest.raises(ValueError, match=r"actions are Box.*takes Discrete\(2\)"):
        evaluate(scaled, reloaded(SAC("MlpPolicy", continuous, buffer_size=9)))
    fewer = wrappers.TransformAction(SMALL_POWER, lambda a: 2 * int(a), Discrete(2))
    with pytest.warns(RuntimeWarning, match=r"its actions are Discrete\(2\)"):
        evaluate(SMALL_POWER, reloaded(PPO("MlpPolicy", fewer)))


def test_only_a_model_that_had_a_vec_normalize_is_told_so(recwarn):
    def scaled(**parameters):
        return gym.make(AOII, observation="scaled", **parameters)

    model = DQN("MlpPolicy", scaled(), buffer_size=99, seed=0).learn(50)
    evaluate(scaled(), reloaded(model, env=scaled()))
    evaluate(scaled(b_max=7, delta_max=41), reloaded(model))
    assert not [each for each in recwarn if "VecNormalize" in str(each.message)]

    model = DQN("MlpPolicy", VecNormalize(copies(1, scaled)), buffer_size=99, seed=0).learn(50)
    with pytest.raises(ValueError, match="trained under a VecNormalize"):
        evaluate(scaled(), reloaded(model))


def test_a_policy_answers_an_observation_in_one_way():
    policy = solve(PLAIN).policy
    scaled = policy.for_env(gym.make(AOII, observation="scaled"))
    corner = np.ones(2, np.float32)
    for reader, expected in ((policy, 0), (scaled, 1)):
        answers = [reader(corner)]
        with pytest.warns(RuntimeWarning, match=r"use policy.for_env\(env\)"):
            batch, _ = reader.predict(np.float32([[0.2, 0.9], corner, [1, 27]]))
        answers.append(reader(corner))
        assert (answers, batch.tolist()) == ([expected] * 2, [1, expected, 1])
