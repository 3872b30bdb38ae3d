"""Compile the headers, and compare their decisions with Python's."""

import shutil
import subprocess
from dataclasses import replace

import capped
import gymnasium as gym
import numpy as np
import pytest
from hidden import BURSTY, LOSSY
from oracles import wide_env
from references import AOI, AOII, HARQ, POWER, TWO_RATE, VAOI
from support import DATA

from token_agents import Controller, Policy, baseline, export_c, fit, solve
from token_agents.sensors.firmware.templating import render
from token_envs import Budget, System
from token_envs.env import TokenEnv

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
SLOTS = 100_000
MAIN = """
#include <stdio.h>
#include "rule.h"
#include "rule.h"
int main(void) {
    rule_sender s;
    double x, y;
    rule_init(&s);
    while (scanf("%lf %lf", &x, &y) == 2) { BODY; }
    return 0;
}
"""
SEND = 'int send = rule_step(&s ARGUMENTS); printf("%d ", send); if (send && y) rule_ack(&s)'


@pytest.fixture
def run(tmp_path):
    def compile_and_run(policy, body, rows):
        policy.save(tmp_path / "rule.json")
        kind = Policy if isinstance(policy, Policy) else Controller
        export_c(kind.load(tmp_path / "rule.json"), tmp_path / "rule.h")
        (tmp_path / "main.c").write_text(MAIN.replace("BODY", body))
        flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
        subprocess.run(["cc", *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
        lines = "".join(f"{float(x)!r} {float(y)}\n" for x, y in rows)
        done = subprocess.run(
            tmp_path / "main", input=lines, text=True, capture_output=True, check=True
        )
        return list(map(int, done.stdout.split()))

    return compile_and_run


@pytest.fixture(scope="module")
def fitted():
    readings = np.sin(np.random.default_rng(0).normal(0, 0.1, SLOTS + 2001).cumsum()).round(2)
    return fit(readings, 0.15, levels=4, delta_max=20, b_max=3, holdout=(SLOTS + 1) / readings.size)


@pytest.mark.parametrize("name", ["aoii", "markov", "periodic"])
def test_a_fitted_rule(run, fitted, name):
    rule = fitted.rules[name]
    env = fitted.make_env("holdout", **vars(rule.link), n_levels=4 if name == "markov" else None)
    (observation, _), decisions, rows = env.reset(seed=0), [], []
    for reading, level in zip(fitted.values[2000:-1], fitted.levels[2000:-1], strict=True):
        decisions.append(int(rule.policy.table[tuple(observation)]))
        observation, _, _, _, info = env.step(decisions[-1])
        rows.append((reading, info["held"] == level))
    assert len(decisions) == SLOTS
    assert run(rule.policy, SEND.replace("ARGUMENTS", ", x"), rows) == decisions


def trajectory(env, policy, slots=20_000):
    observations = [env.reset(seed=0)[0]]
    for _ in range(slots):
        observations.append(env.step(policy(observations[-1]))[0])
    return np.array(observations), policy.predict(np.array(observations[:-1]))[0].tolist()


@pytest.mark.parametrize(("env_id", "arguments"), [(AOI, ""), (TWO_RATE, ", x"), (VAOI, ", x")])
def test_a_solved_policy_tracks_its_own_age(run, env_id, arguments):
    env = gym.make(
        env_id, refill="steady", b_max=2, **{"p_s": 1} if env_id == VAOI else {}
    ).unwrapped
    policy = solve(env).policy
    observations, decisions = trajectory(env, policy)
    ages = observations[:, list(env.layout.fields).index("age")]
    if env_id == VAOI:
        grown = ages[1:] - ages[:-1] * (1 - np.array(decisions))
        rows = [(new, 1) for new in [0, *grown[:-1]]]
    else:
        rows = zip(observations[:-1, -1], ages[1:] == 1, strict=True)
    assert run(policy, SEND.replace("ARGUMENTS", arguments), rows) == decisions


def test_random_refill(run):
    policy = solve(gym.make(AOII)).policy
    body = 'int b = s.bucket[0], a = rule_step(&s, x); printf("%d %d %d ", b, (int)s.age, a)'
    levels = np.random.default_rng(0).integers(8, size=(SLOTS, 2))
    tokens, ages, sent = np.reshape(run(policy, body, levels), (-1, 3)).T
    assert np.array_equal(policy.predict(np.column_stack([tokens, ages]))[0], sent)
    arrivals = (np.diff(tokens) + sent[:-1])[tokens[:-1] < 5]
    assert arrivals.mean() == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("b_max", [2, None])
def test_any_table_of_any_system(run, b_max):
    system = System(
        fields={"int": range(2, 5), "température": range(3)},
        transition=np.full((2, 9, 9), 1 / 9),
        cost=np.zeros(9),
        start=(2, 0),
        budgets=[Budget(0.4, name="*/ x"), Budget(1, lambda state: state.int == 3)],
    )
    env = TokenEnv(system, b_max=b_max, refill="steady")
    policy = replace(
        solve(env).policy, table=np.random.default_rng(0).integers(2, size=env.layout.size)
    )
    observations, decisions = trajectory(env, policy, 2000)
    assert run(policy, 'printf("%d ", rule_step(&s, x, y))', observations[:-1, -2:]) == decisions


def test_names_cannot_break_out(run, fitted, tmp_path):
    hostile = ["*/ #error /*", "a\\\n#error\n", "??/", "a-b", "a b", "日本", "$p"]
    sensor = {"name": " ".join(hostile), "edges": None, "labels": hostile}
    policy = replace(
        fitted.policy, origin=fitted.policy.origin | {"sensor": sensor, "rule": hostile[0]}
    )
    assert run(policy, SEND.replace("ARGUMENTS", ", x"), [(0, 1)]) == [0]
    assert "#error" not in (tmp_path / "rule.h").read_text("ascii")
    assert export_c(policy, tmp_path / "other.h", name="9 */ lives") == "rule_9_lives"


def test_a_randomised_policy_is_refused(tmp_path):
    with pytest.raises(ValueError, match="randomised"):
        export_c(solve(gym.make(AOII, b_max=None)).policy, tmp_path / "rule.h")


@pytest.mark.parametrize(("env_id", "alpha"), [(HARQ, 0.3), (POWER, 0.4), (POWER, 1.5)])
def test_several_actions(run, env_id, alpha):
    env = gym.make(env_id, refill="steady", alpha=alpha).unwrapped
    policy = solve(env).policy
    observations, decisions = trajectory(env, policy)
    arrived = observations[1:, 1] <= observations[:-1, 1].clip(max=39)
    if env_id == HARQ:  # the update that arrives may be as old as the age would have become
        arrived = (observations[1:, 2] == 0) & (arrived | (observations[:-1, 2] < 3))
    rows = zip(observations[:-1, 2], arrived, strict=True)
    assert run(policy, SEND.replace("ARGUMENTS", ", x" * (env_id == POWER)), rows) == decisions
    assert set(decisions) == {0, 1, 2}


@pytest.mark.parametrize("seed", [2, 5, 8, 11, 14, 17])
def test_spends_that_depend_on_the_state(run, seed):
    env = wide_env(seed)
    draws = np.random.default_rng(0).integers(env.action_space.n, size=env.layout.shape)
    policy = replace(baseline("never", env), table=draws)
    observations, decisions = trajectory(env, policy, 2000)
    body = 'printf("%d ", rule_step(&s, (uint32_t)x))'
    assert run(policy, body, [(x, 0) for x in observations[:-1, -1]]) == decisions


def test_a_random_refill_above_one(run):
    policy = baseline("greedy", gym.make(POWER, alpha=1.3))
    actions = run(policy, SEND.replace("ARGUMENTS", ", x"), [(0, 0)] * 20_000)
    assert np.take([0, 1, 3], actions).mean() == pytest.approx(1.3, abs=0.01)


def test_a_fitted_rule_sends_no_level_for_a_failed_probe(run, fitted):
    """A slot prints 1 for an update, and 2 for a report of failure."""
    body = 'int send = rule_step(&s, x); printf("%d ", send + 2 * rule_report_failure(&s))'
    body += "; if (send) rule_ack(&s)"
    rows = [(reading, 0) for reading in [0.3] * 30 + [np.nan] * 50 + [0.3] * 30]
    for name in ("periodic", "aoii"):
        _, down, up = np.split(run(fitted.rules[name].policy, body, rows), [30, 80])
        assert set(down) == {0, 2}
        assert set(np.diff(np.flatnonzero(down))) == {7}
        assert 1 in up[:7]


def test_a_policy_fitted_by_an_earlier_release_keeps_the_last_level(run):
    policy = Policy.load(DATA / "fitted_policy_v1.json")
    levels = np.random.default_rng(0).integers(4, size=200).repeat(2)
    gappy = np.where(np.arange(400) % 2, np.nan, levels)
    body = SEND.replace("ARGUMENTS", ", x")
    decisions = [run(policy, body, [(x, 1) for x in log]) for log in (levels, gappy)]
    assert decisions[0] == decisions[1] != [0] * 400


def test_a_policy_sleeps_as_plain_bytes(run):
    """Each row saves, wipes and restores the sender, and then lets y slots pass."""
    policy = solve(gym.make(AOI, refill="steady", alpha=0.1)).policy
    body = """
        unsigned char saved[RULE_SAVED_BYTES];
        rule_save(&s, saved);
        rule_init(&s);
        printf("%d ", rule_restore(&s, saved));
        rule_skip(&s, (uint32_t)y);
        printf("%d %d ", (int)s.bucket[0], (int)s.age)"""
    highest = policy.layout.highs.tolist()
    assert run(policy, body, [(0, 3), (0, 0), (0, 4), (0, 2**32 - 1)]) == [
        *(1, 3, 3),
        *(1, 3, 3),
        *(1, 7, 7),
        *(1, *highest),
    ]


def test_a_template_cannot_print_text_that_no_filter_has_cleaned():
    values = {"slot_ms": 2, "throttle_ms": 1, "heartbeat_ms": 3, "delta": 0.5}
    assert 'name: "a_1"' in render("esphome.yaml.j2", name="a_1", **values)
    with pytest.raises(TypeError, match="only through a filter"):
        render("esphome.yaml.j2", name='"\nx: y', **values)


@pytest.mark.parametrize("age", [None, "error"])
def test_a_field_that_is_negative(run, age):
    env = TokenEnv(capped.walk(6, alpha=0.25, age=age), b_max=2, refill="steady")
    policy = solve(env).policy
    observations, decisions = trajectory(env, policy, 2000)
    rows = [(error, 0) for error in observations[:-1, -1]]
    body = 'printf("%d ", rule_step(&s, (int32_t)x))'
    assert run(policy, body, rows) == decisions
    assert run(policy, body, [(-999, 0)] * 9) == run(policy, body, [(-6, 0)] * 9)


@pytest.mark.parametrize(
    ("env_id", "parameters", "max_nodes"),
    [(BURSTY, {"alpha": 0.25}, None), (POWER, {"hidden": ["good"], "alpha": 0.5}, 3)],
)
def test_a_controller_decides_as_in_python(run, env_id, parameters, max_nodes):
    env = gym.make(env_id, refill="steady", b_max=3, delta_max=25, **parameters).unwrapped
    policy = solve(env, max_nodes=max_nodes).policy
    assert policy.n_nodes > 1
    observation, _ = env.reset(seed=0)
    rows, actions = [], []
    for _ in range(3000):
        rows.append((observation[1], 0))
        actions.append(policy(observation))
        observation, *_ = env.step(actions[-1])
    assert run(policy, 'printf("%d ", rule_step(&s, (uint32_t)x))', rows) == actions


def test_a_random_controller_keeps_its_rate(run):
    best = solve(gym.make(LOSSY, p_ack=0, alpha=0.29, b_max=None, delta_max=12), tolerance=0.05)
    actions = run(best.policy, 'printf("%d ", rule_step(&s, 0))', [(0, 0)] * SLOTS)
    assert np.mean(actions) == pytest.approx(0.29, abs=0.002)
    assert set(np.diff(np.flatnonzero(actions))) == {3, 4}
