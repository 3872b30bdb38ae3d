import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from token_agents import Policy, fit, train

QUICK = {"delta_max": 15, "b_max": 3}


def symmetric(slots, stay=0.85, count=4, seed=0):
    """A source that the AoII system describes exactly."""
    draw = np.random.default_rng(seed)
    return np.cumsum((draw.random(slots) > stay) * draw.integers(1, count, slots)) % count


@pytest.fixture(scope="module")
def fitted():
    return fit(symmetric(60_000), 0.1, **QUICK)


def test_predictions_hold_on_a_source_that_fits_the_model(fitted):
    for name, rule in fitted.rules.items():
        replay = fitted.replay[name]
        assert replay.cost == pytest.approx(rule.predicted, rel=0.08)
        assert replay.interval[0] < replay.cost < replay.interval[1]
        assert replay.rate <= 0.1
    assert fitted.chosen in ("aoii", "markov")
    assert "cuts the average AoII" in str(fitted)


def test_periodic_sending_is_averaged_over_its_phase():
    """On a square wave of period 4, sending every fourth slot leaves the receiver on one side."""
    periodic = fit(np.tile([0, 0, 1, 1], 500), 0.25, p_s=1, **QUICK).replay["periodic"]
    assert (periodic.cost, periodic.wrong, periodic.rate) == pytest.approx((0.75, 0.5, 0.25), 0.005)


def test_noise_leaves_periodic_as_good():
    result = fit(np.random.default_rng(0).random(20_000), 0.05, levels=3, **QUICK)
    assert "Periodic sending is as good" in result.verdict


def test_the_markov_fit_wins_where_the_source_has_structure():
    """Levels 1 and 2 are blips that end at once; 0 and 3 last."""
    chain = np.array([[0.77, 0.1, 0.1, 0.03], [1, 0, 0, 0], [1, 0, 0, 0], [0.03, 0, 0, 0.97]])
    draw, levels = np.random.default_rng(0), [0]
    for _ in range(10_000):
        levels.append(draw.choice(4, p=chain[levels[-1]]))
    result = fit(levels, 0.1, **QUICK)
    assert result.chosen == "markov"
    assert result.replay["markov"].cost < 0.9 * result.replay["aoii"].cost


def test_the_held_out_part_has_no_say():
    readings = np.random.default_rng(0).normal(size=2000).cumsum()
    other = np.concatenate([readings[:1000], -50 * readings[1000:]])
    ours, theirs = (fit(values, 0.2, levels=3, **QUICK) for values in (readings, other))
    assert (ours.validation, ours.sensor) == (theirs.validation, theirs.sensor)
    assert np.array_equal(ours.policy.table, theirs.policy.table)


@pytest.mark.parametrize("name", ["aoii", "markov"])
def test_the_environment_and_the_fast_replay_agree(name):
    result = fit(symmetric(1000), 0.15, p_s=1, **QUICK)
    env = result.make_env("holdout", n_levels=4 if name == "markov" else None, strict=True)
    (observation, _), ages, sent, truncated = env.reset(seed=0), [0], 0, False
    while not truncated:
        observation, reward, _, truncated, info = env.step(result.rules[name].policy(observation))
        assert reward == -ages[-1]
        ages.append(observation[-1])
        sent += info["cost"][0]
    sent += result.rules[name].policy(observation)
    assert (np.mean(ages), sent) == pytest.approx(
        (result.replay[name].cost, result.replay[name].updates)
    )


def test_the_environment_passes_the_checker_and_teaches_a_learner(fitted):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make("LogReplay-v0", levels=symmetric(300), episode=100).unwrapped)
    learned = train("model_based", fitted.make_env(episode=2000), 10_000)
    assert fitted.score(learned).cost < 1.05 * fitted.replay["aoii"].cost


@pytest.mark.parametrize(
    ("readings", "options", "message"),
    [
        (np.ones(500), {}, "constant"),
        ([], {}, "no readings"),
        (np.arange(60), {}, "too short: its 60 slots"),
        (np.arange(500), {"holdout": 1}, "holdout must be"),
        (np.arange(500), {"levels": 1}, "levels must be"),
        (np.arange(500), {"edges": [3, 2]}, "edges must be"),
        (np.arange(500), {"edges": [3], "levels": 2}, "not both"),
        (np.arange(500), {"slot": "soon"}, "slot must be"),
        (np.arange(500), {"p_s": 0}, "p_s must be"),
        ([f"state {i}" for i in range(500)], {}, "500 different text states"),
    ],
)
def test_refusals(readings, options, message):
    with pytest.raises(ValueError, match=message):
        fit(readings, 0.1, **options)


def test_the_command(cli, tmp_path):
    log, saved, plot = (tmp_path / name for name in ("door.csv", "door.json", "door.png"))
    states = np.array(["open", "closed"])[symmetric(2000, count=2)]
    log.write_text("".join(f"{1_700_000_000 + 60 * i};{s}\n" for i, s in enumerate(states)))
    code, out, _ = cli("fit", log, "--rate", "6/hour", "--json", "--save", saved, "--plot", plot)
    data = json.loads(out)
    assert (code, data["rate"], data["labels"]) == (0, 0.1, ["closed", "open"])
    assert data["replay"]["chosen"]["cost"] < data["replay"]["periodic"]["cost"]
    assert data["replay"]["on_change"]["rate"] <= 0.1
    assert Policy.load(saved).origin["sensor"]["slot_seconds"] == 60
    assert plot.stat().st_size > 10_000
    assert cli("export", saved, "--c", tmp_path / "door.h")[0] == 0
    assert "#define DOOR_LEVEL_OPEN 1u" in (tmp_path / "door.h").read_text()
    assert "would be overwritten" in cli("fit", log, "--rate", 0.1, "--save", log)[2]


@pytest.mark.parametrize("p_s", [1, 0.8])
def test_no_update_is_wasted_on_a_receiver_that_is_right(p_s):
    """With a token in every slot, periodic sending has the same AoII as sending on change."""
    result = fit(symmetric(3000, stay=0.99, count=2), 1, p_s=p_s, **QUICK)
    periodic = result.replay["periodic"]
    for name in ("chosen", "aoii", "markov"):
        assert result.replay[name].cost == pytest.approx(periodic.cost)
        assert result.replay[name].updates < periodic.updates / 20
    assert "as good as periodic sending, with" in result.verdict
