"""Every result has its caveats, and whatever shows a number shows them."""

import copy
import json
import math
import pickle

import capped
import gymnasium as gym
import numpy as np
import pytest
from capped import kinds, made
from gymnasium.wrappers import TransformObservation
from references import AOI, AOII, FLEET, HARQ, POWER, SENSORS, TWO_RATE

import token_agents as ta
from token_agents import Controller, baseline, compare, evaluate, explain, simulate, solve
from token_agents.planning.errors import CannotFinish
from token_agents.planning.methods import linear_program

quiet = pytest.mark.filterwarnings("error::RuntimeWarning")
TIGHT = [{"id": AOI, "delta_max": 4, "b_max": 1, "count": 2}]


def threshold(observation):
    return observation[-1] >= 10


RESULTS = {
    "solution": lambda: solve(gym.make(AOII)),
    "constrained": lambda: ta.solve_constrained(gym.make(AOI, alpha=0.01)),
    "sizing": lambda: ta.smallest_bucket(gym.make(AOII), 0.2),
    "score": lambda: evaluate(gym.make(AOII), threshold),
    "episode": lambda: evaluate(gym.make(AOII), lambda o: 0, horizon=200),
    "estimate": lambda: simulate(gym.make(AOII), threshold, slots=100, runs=2),
    "explanation": lambda: explain(gym.make(AOII), threshold),
    "fleet's solution": lambda: solve(gym.make(FLEET, sensors=TIGHT)),
    "fleet's score": lambda: evaluate(gym.make(FLEET, sensors=TIGHT), lambda o: 1),
    "fleet's estimate": lambda: simulate(gym.make(FLEET, sensors=TIGHT), lambda o: 1, 100, 2),
    "fleet's bound": lambda: ta.solve_relaxed(gym.make(FLEET, sensors=TIGHT)),
    "indices": lambda: ta.whittle_indices(gym.make(AOI, b_max=None)),
}


@pytest.mark.filterwarnings("ignore:.*cap")
@pytest.mark.parametrize("name", RESULTS)
def test_a_caveat_prints_and_survives_a_copy(name):
    result = RESULTS[name]()
    (caveat,) = result.caveats
    assert caveat.kind == "cap"
    assert "age cap" in caveat
    assert caveat in str(result)
    assert caveat in repr(result)
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert (again.caveats, kinds(again)) == ((caveat,), ["cap"])


@quiet
def test_a_clean_result_has_none():
    env = gym.make(TWO_RATE)
    best = solve(env)
    for result in (best, evaluate(env, best), simulate(env, best, 100, 2), explain(env, best)):
        assert result.caveats == ()
        assert "aveat" not in str(result)
    assert "\n" not in repr(best)


def test_a_fleets_time_at_its_caps_is_the_same_by_every_route():
    """The two channels leave each sensor to itself."""
    env = gym.make(FLEET, sensors=TIGHT, channels=2)
    with pytest.warns(RuntimeWarning, match="cap"):
        alone, best = solve(gym.make(AOI, delta_max=4, b_max=1)), solve(env)
    assert (best.at_caps, best.cap_bias) == (pytest.approx(alone.at_caps), None)
    assert ta.solve_relaxed(env).caveats == best.caveats
    assert simulate(env, best, 5000, 10).at_caps == pytest.approx(alone.at_caps, abs=0.01)


def test_a_cached_optimum_keeps_its_caveat():
    """The greedy agent is far from the cap, and the optimum that it is measured to is not."""
    env = gym.make(AOI, alpha=0.01, b_max=None)
    for _ in range(2):
        score = evaluate(env, lambda o: 1)
        assert kinds(score) == ["overspent", "cap"]
        assert "by 9,900%" in score.caveats[0]
        assert "optimal policy" in score.caveats[1]


def test_a_trap():
    env = gym.make(HARQ)
    best = solve(env).policy

    def almost(observation):
        return 0 if tuple(observation) == (5, 40, 0) else best(observation)

    with pytest.warns(RuntimeWarning, match="trap") as seen:
        score = evaluate(env, almost)
    assert (len(seen), kinds(score)) == (1, ["trap", "cap"])
    assert explain(env, almost).caveats == score.caveats
    assert "long-run cost is decided" in simulate(env, almost, 100, 2).caveats[0]


def test_a_fallback(monkeypatch):
    def fail(*_):
        raise CannotFinish("it broke")

    monkeypatch.setattr(linear_program, "linear_program", fail)
    with pytest.warns(RuntimeWarning, match="it broke"):
        assert kinds(solve(gym.make(TWO_RATE), "lp")) == ["fallback"]


def test_an_agent_with_no_table_is_judged_by_its_runs():
    rng = np.random.default_rng(0)
    env = gym.make(AOI, b_max=None, delta_max=3)
    eager = simulate(env, lambda o: int(rng.random() < 0.5), slots=500, runs=2)
    assert (kinds(eager), eager.cap_bias) == (["overspent", "cap"], None)
    assert kinds(simulate(env, lambda o: int(rng.random() < 0.1), slots=500, runs=2)) == ["cap"]


def seeing(env, view):
    return TransformObservation(env, view, gym.spaces.Box(0, 100, view(env.reset()[0]).shape, int))


def test_a_blind_agent_is_measured_to_an_optimum_that_sees_more():
    averaged = gym.make(POWER, flip=0.5, p_bad=(0.45, 0.825), p_good=(0.45, 0.825))
    best = solve(averaged).policy
    blind = seeing(gym.make(POWER, flip=0.5), lambda o: o[:2])
    with_memory = Controller(lambda memory, o: (best([*o, 0]), 1 - memory))
    for call, agent in [(evaluate, lambda o: best([*o, 0])), (explain, with_memory)]:
        with pytest.warns(RuntimeWarning, match="aliased"):
            assert kinds(call(blind, agent)) == ["aliased"]


@quiet
@pytest.mark.parametrize(
    "view",
    [
        lambda o: o[::-1],
        lambda o: o.clip(max=25),  # from there on the optimum always sends
    ],
)
def test_a_view_that_loses_nothing_of_use(view):
    env = gym.make(AOI)
    assert "aliased" not in kinds(evaluate(seeing(env, view), lambda o: o.max() >= 12))


@quiet
def test_nor_does_a_hidden_field_that_changes_nothing():
    env = gym.make(POWER, p_bad=(0.5, 0.8), p_good=(0.5, 0.8))
    assert evaluate(seeing(env, lambda o: o[:2]), lambda o: int(o[1] > 3)).caveats == ()


def test_a_blind_schedule():
    env = seeing(gym.make(FLEET, sensors=SENSORS[:2]), lambda o: 0 * o)
    with pytest.warns(RuntimeWarning, match="aliased"):
        assert "aliased" in kinds(evaluate(env, lambda o: 1))


def test_the_absolute_gap_where_the_optimum_is_nothing():
    env = made(capped.lock)
    score = evaluate(env, lambda o: 0)
    assert (score.gap, score.absolute_gap, score.feasible) == (math.inf, pytest.approx(1), True)
    assert evaluate(env, solve(env)).absolute_gap == 0
    score = evaluate(gym.make(AOII), baseline("greedy", gym.make(AOII)))
    assert score.absolute_gap == pytest.approx(7.535079 - 5.968154, abs=2e-6)


def test_a_comparisons_rows_share_footnotes():
    comparison = compare(gym.make(AOII), ["q_learning"], steps=100)
    assert all(kinds(row) == ["cap"] for row in comparison.rows[:4])
    lines = str(comparison).splitlines()
    assert all(line.endswith("[1]") for line in lines[2:6])
    assert sum(line.startswith("[1] Without the cap on age") for line in lines) == 1


@pytest.mark.parametrize(
    "command",
    [
        ["solve", AOII],
        ["size", AOII, "--within", "20%"],
        ["explain", AOII, "--agent", "greedy"],
        ["sweep", AOII, "--over", "b_max=5", "--jobs", 1],
        ["compare", AOII, "--learner", "q_learning", "--steps", 10],
        ["solve", FLEET, "--set", f"sensors={json.dumps(TIGHT)}"],
    ],
    ids=lambda command: command[0],
)
def test_the_commands(cli, command):
    text = cli(*command)[1]
    assert "Caveat (cap)" in text or "[1] Without the cap" in text
    assert '"caveats": [{"kind": "cap", "text": ' in cli(*command, "--json")[1]
