"""Describing and stepping systems with several actions."""

import gymnasium as gym
import numpy as np
import pytest
from oracles import wide_env
from references import HARQ, POWER
from support import successors

from token_envs import Budget, System
from token_envs.env import TokenEnv
from token_envs.vector import TokenVectorEnv
from token_envs.wrappers import TianshouMask


def radio(b_max=5, **change):
    description = {
        "fields": {"x": range(2)},
        "actions": ("idle", "low", "high"),
        "transition": lambda state, action: {int(action > 0): 1},
        "cost": [1, 0],
        "start": 0,
        "budgets": [Budget(0.5, name="energy", spends=(0, 1, 3))],
    }
    return TokenEnv(System(**description | change), b_max=b_max)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b_max": 2}, r"action 2 \(high\) spends 3 of budget energy.*b_max must be at least 3"),
        ({"budgets": [Budget(1, spends=(0, 0.5, 1))]}, "spends 0.5.*whole numbers.*b_max=None"),
        ({"budgets": [Budget(1, spends=(0, -1, 1))]}, "spends -1.*whole numbers"),
        ({"budgets": [Budget(1, spends=(1, 1, 2))]}, "idling to be free"),
        ({"budgets": [Budget(0, spends=(0, 1, 2))]}, "rate 0; buckets need one above 0"),
        ({"budgets": [Budget(1, spends=(0, 1))]}, r"spends of budget 0.*shape \(3,\)"),
        ({"budgets": [Budget(1, spends=lambda *_: None)]}, "must be a finite number, got None"),
        ({"allowed": lambda state, action: action >= state.x}, r"action 0 at state\(x=1\)"),
        ({"allowed": [1, 1, 0]}, r"allowed must be.*\(2, 3\)"),
        ({"actions": ("idle",)}, "actions must be 2 to 64"),
        ({"actions": ("a", "a")}, "different names"),
        ({"actions": "ab"}, "actions must be"),
        ({"actions": 10**12}, "actions must be"),
        ({"transition": [np.eye(2)] * 2}, "3 matrices"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        radio(**change)


def test_an_action_that_is_not_allowed_is_not_asked_about():
    env = radio(
        b_max=1,
        allowed=lambda state, action: action < 2,
        can_update=[True, False],
        cost=lambda state, action: [0, 1][action],
        budgets=[Budget(1, spends=lambda state, action: [0, 1][action])],
    )
    assert env.layout.masks.tolist() == [[[1, 0, 0], [1, 0, 0]], [[1, 1, 0], [1, 0, 0]]]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("b_max", [3, None])
def test_both_environments_follow_the_model(seed, b_max):
    env = wide_env(seed, b_max)
    model, draw, envs = env.model, np.random.default_rng(0), TokenVectorEnv(env.model)

    def first(result):
        return [*(part[0] for part in result[:-1]), {key: v[0] for key, v in result[-1].items()}]

    for reset, step in (
        (env.reset, env.step),
        (lambda seed: first(envs.reset(seed=seed)), lambda action: first(envs.step([action]))),
    ):
        observation, info = reset(seed=seed)
        for action in draw.integers(env.action_space.n, size=100):
            mask = model.layout.masks[tuple(observation)]
            assert info["action_mask"].tolist() == mask.tolist()
            outcomes, cost = successors(model, observation.tolist(), action)
            charges = model.system.spends[:, observation[-1], action * mask[action]]
            observation, reward, _, _, info = step(action)
            assert tuple(observation) in outcomes
            assert (reward, info["invalid_action"]) == (-cost, not mask[action])
            assert info["cost"].tolist() == charges.tolist()


@pytest.mark.parametrize("refill", ["random", "steady"])
def test_a_rate_above_one(refill):
    env = gym.make(POWER, alpha=2.25, b_max=10**6, refill=refill)
    unit = env.unwrapped.layout.units[0]
    levels = [env.reset(seed=0)[0][0]] + [env.step(0)[0][0] for _ in range(4000)]
    assert set(np.diff(levels) / unit) == ({2, 3} if refill == "random" else {2.25})
    assert levels[-1] / unit / 4000 == pytest.approx(2.25, abs=0.03)


def test_refusals_name_the_actions():
    env, envs = (
        gym.make(HARQ, b_max=None, strict=True),
        gym.make_vec(HARQ, 2, b_max=None, strict=True),
    )
    env.reset(seed=0), envs.reset(seed=0)
    for step in (env.step, lambda action: envs.step([0, action])):
        with pytest.raises(ValueError, match=r"2 \(retransmit\) is masked.*only action 0 or 1"):
            step(2)
        for wrong in (3, -1, 0.5):
            with pytest.raises(ValueError, match=r"0 \(idle\), 1 \(new\) or 2 \(retransmit\)"):
                step(wrong)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"p_bad": (0.1,)}, "p_bad must hold 2"), ({"powers": (1, 0)}, "each of powers")],
)
def test_bad_powers(parameters, message):
    with pytest.raises(ValueError, match=message):
        gym.make(POWER, **parameters)


def test_wrappers_and_rendering_show_each_action():
    env = TianshouMask(gym.make(POWER, b_max=None, render_mode="ansi"))
    assert env.reset(seed=0)[0] in env.observation_space
    for action in (2, 0, 1):
        env.step(action)
    assert env.render().endswith("2.1.\n")
