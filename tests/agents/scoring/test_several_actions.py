"""Every kind of agent, on systems with more than two actions."""

import gymnasium as gym
import numpy as np
import pytest
from references import HARQ, POWER
from sb3_contrib import MaskablePPO
from support import rounded

from token_agents import Policy, baseline, evaluate, simulate, solve
from token_agents.sb3 import VecEnvAdapter

ORDER = np.array([2, 0, 1])


@pytest.fixture(scope="module")
def env():
    return gym.make(POWER, delta_max=12, b_max=4)


def test_functions_return_an_action_or_probabilities(env):
    best, layout = solve(env), env.unwrapped.layout
    assert evaluate(env, lambda observation: best.policy(observation)).gap == 0
    expected = evaluate(env, Policy(layout, np.tile([0.5, 0.3, 0.2], (layout.size, 1)))).cost
    for stack in (env, gym.wrappers.FlattenObservation(env), gym.make_vec(env.spec, 3)):
        assert evaluate(stack, lambda _: [0.5, 0.3, 0.2]).cost == pytest.approx(expected)


@pytest.mark.parametrize("answer", [0.5, 3, [0.5, 0.5], [1, 2, 3], [-1, 1, 1]])
def test_other_answers_are_refused(env, answer):
    with pytest.raises(ValueError, match=r"an action in Discrete\(3\) or the probability of each"):
        evaluate(env, lambda _: answer)


def test_a_masked_action_idles_but_a_network_chooses_among_the_rest(env):
    def logits(batch):
        return np.tile([0.0, 1, 2], (len(batch), 1))

    greedy = evaluate(env, baseline("greedy", env)).cost
    with pytest.warns(RuntimeWarning, match="masked=True or masked=False"):
        assert evaluate(env, logits, returns="logits").cost == rounded(greedy)
    saver = evaluate(env, lambda observation: 2 * (observation[0] >= 3)).cost
    assert evaluate(env, lambda _: 2).cost == rounded(saver) != greedy


def test_relabelled_actions(env):
    best, relabelled = solve(env), gym.wrappers.TransformAction(env, ORDER.item, env.action_space)
    assert evaluate(relabelled, lambda o: ORDER.argsort()[best.policy(o)]).gap == 0
    direct = evaluate(env, lambda observation: ORDER[best.policy(observation)])
    assert evaluate(relabelled, best.policy).cost == pytest.approx(direct.cost)


def test_a_frame_stack_is_scored_and_sampled(env):
    best, framed = solve(env), gym.wrappers.FrameStackObservation(env, 2)
    exact = evaluate(framed, lambda frames: best.policy(frames[-1]))
    assert exact.cost == pytest.approx(best.cost)
    sampled = simulate(framed, lambda frames: best.policy(frames[-1]), 500, 8, confidence=0.999)
    assert sampled.interval[0] < best.cost < sampled.interval[1]


def test_a_maskable_model():
    env = gym.make(HARQ, delta_max=8)
    model = MaskablePPO("MlpPolicy", VecEnvAdapter(gym.make_vec(env.spec, 4)), n_steps=16, seed=0)
    model.learn(64)
    layout = env.unwrapped.layout
    masks = layout.masks.reshape(-1, 3)
    actions = model.predict(layout.observations(), deterministic=True, action_masks=masks)[0]
    assert evaluate(env, model).cost == pytest.approx(evaluate(env, Policy(layout, actions)).cost)


def test_a_policy_for_other_actions_is_refused(env):
    more = gym.make(env.spec, powers=(1, 2, 3), p_bad=(0.1, 0.4, 0.7), p_good=(0.8, 0.9, 0.95))
    with pytest.raises(ValueError, match=r"actions are .* 2 \(power2\), but"):
        evaluate(more, solve(env).policy)
