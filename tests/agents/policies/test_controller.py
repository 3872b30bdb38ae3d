"""A controller in a user's own loop, and its file."""

import json

import gymnasium as gym
import numpy as np
import pytest
from references import AOI, AOII, FLEET, POWER
from support import DATA, rounded

from token_agents import Controller, Policy, baseline, evaluate, simulate
from token_agents.policies import exploring

SAMPLE = DATA / "controller_v1.json"
DRAW = np.random.default_rng(0).random


def rested(waited, observation):
    """After three slots of rest, send with a chance that grows with the age."""
    if waited < 3:
        return 0, waited + 1
    return min(observation[-1] / 4, 1), 0


def test_calls_keep_the_memory_until_a_reset():
    controller = Controller(lambda seen, o: (o[0] in seen, seen | {o[0]}), frozenset())
    assert [controller([x]) for x in (1, 2, 1)] == [0, 0, 1]
    assert controller.memory == {1, 2}
    controller.reset()
    assert controller([1]) == 0


@pytest.mark.parametrize(("answer", "mean"), [(0.3, 0.3), ([0.5, 0.1, 0.4], 0.9), (np.int8(2), 2)])
def test_calls_draw_from_probabilities_and_repeat_with_a_seed(answer, mean):
    controller = Controller(lambda memory, _: (answer, memory))
    actions = [controller([0]) for _ in range(2000)]
    assert np.mean(actions) == pytest.approx(mean, abs=0.06)
    assert {type(action) for action in actions} == {int}
    controller.seed(0)
    assert [controller([0]) for _ in range(50)] == actions[:50]


def test_a_run_by_hand_has_the_exact_cost():
    env = gym.make(AOI, delta_max=8, max_episode_steps=-1)
    controller = Controller(rested)
    observation, _ = env.reset(seed=0)
    total = 0
    for _ in range(20_000):
        observation, reward, *_ = env.step(controller(observation))
        total -= reward
    assert total / 20_000 == pytest.approx(evaluate(env, controller).cost, rel=0.02)


@pytest.mark.parametrize(
    ("step", "start", "message"), [(3, 0, "step must be"), (rested, [], "start must be")]
)
def test_bad_arguments_are_named(step, start, message):
    with pytest.raises(ValueError, match=message):
        Controller(step, start)


@pytest.mark.parametrize(
    ("env_id", "parameters", "step"),
    [
        (AOII, {}, rested),
        (AOII, {"observation": "scaled"}, lambda m, o: (m and o[1] > 0.3, not m)),
        (POWER, {}, lambda m, o: ([0.5, 0.25, 0.25] if m == ("go",) else 0, () if m else ("go",))),
    ],
)
def test_a_file_holds_the_same_agent(env_id, parameters, step, tmp_path):
    env = gym.make(env_id, **parameters)
    controller = Controller(step)
    controller.save(tmp_path / "first.json", env)
    loaded = Controller.load(tmp_path / "first.json", env)
    assert loaded.origin["env_id"] == env_id
    for scored_on in (env, gym.make(env_id, **parameters, alpha=0.7)):
        assert evaluate(scored_on, loaded).cost == pytest.approx(
            evaluate(scored_on, controller).cost
        )
    assert simulate(env, loaded, 99, 2).cost == rounded(simulate(env, controller, 99, 2).cost)
    loaded.save(tmp_path / "second.json")
    assert (tmp_path / "second.json").read_text() == (tmp_path / "first.json").read_text()


def test_uniform_needs_no_environment(tmp_path):
    env = gym.make(POWER)
    uniform = baseline("uniform", env)
    uniform.save(tmp_path / "uniform.json")
    loaded = Controller.load(tmp_path / "uniform.json")
    observations = np.random.default_rng(0).permutation(env.unwrapped.layout.observations())
    assert list(map(loaded, observations)) == list(map(uniform, observations))
    assert evaluate(env, loaded).cost == rounded(evaluate(env, uniform).cost)


def test_a_memory_that_only_the_dynamics_bound_is_saved_and_never_guessed(tmp_path):
    """On a perfect channel, the slots since the age was 1 never pass 4."""
    counter = Controller(lambda slots, o: (slots >= 3, 0 if o[0] == 1 else slots + 1))
    perfect, lossy = (gym.make(AOI, p_s=p_s, b_max=None) for p_s in (1.0, 0.5))
    counter.save(tmp_path / "counter.json", perfect)
    loaded = Controller.load(tmp_path / "counter.json")
    assert evaluate(perfect, loaded).cost == rounded(evaluate(perfect, counter).cost)
    for score in (evaluate, simulate):
        with pytest.raises(ValueError, match=r"has no answer at.*save it again"):
            score(lossy, loaded)


@pytest.mark.parametrize(
    ("step", "env", "message"),
    [
        (rested, None, r"save\(path, env\)"),
        (rested, gym.make(FLEET), "one sensor's observations"),
        (rested, gym.wrappers.FlattenObservation(gym.make(AOII)), "own observation_space"),
        (lambda m, o: (0, m + 1), gym.make(AOII), "bound it"),
        (
            lambda m, o: (DRAW() < 0.5, m),
            gym.make(AOII),
            "not a function",
        ),
    ],
)
def test_what_cannot_be_saved_leaves_no_file(step, env, message, tmp_path, monkeypatch):
    monkeypatch.setattr(exploring, "MAX_NODES", 100)
    with pytest.raises(ValueError, match=message):
        Controller(step).save(tmp_path / "controller.json", env)
    assert list(tmp_path.iterdir()) == []


def test_the_sample_of_version_1_opens_whole(tmp_path):
    env = gym.make(AOI, b_max=1, delta_max=4)
    loaded = Controller.load(SAMPLE, env)
    assert evaluate(env, loaded).cost == rounded(evaluate(env, Controller(rested)).cost)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == SAMPLE.read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version"),
        ({"nodes": 10**9}, "nodes must be"),
        ({"nodes": 3}, "must have 48 entries"),
        ({"next_nodes": {"values": [4], "counts": [32]}}, "got 4"),
        ({"table": {"values": [1], "counts": [64]}}, "sum to 1"),
        ({"table": None}, "damaged controller file"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        Controller.load(tmp_path / "bad.json")


def test_another_state_space_or_another_format_is_refused():
    with pytest.raises(ValueError, match="state space"):
        Controller.load(SAMPLE, gym.make(AOII))
    with pytest.raises(ValueError, match="state space"):
        evaluate(gym.make(AOII), Controller.load(SAMPLE))
    with pytest.raises(ValueError, match="policy"):
        Policy.load(SAMPLE)
