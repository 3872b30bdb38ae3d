"""Every oracle on environments that have a table `P`, beside plain solvers of that table."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import FlattenObservation, TransformAction
from hypothesis import given, settings
from hypothesis import strategies as st
from references import AOII
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from tabular import CLIFF, LAKE, TAXI, Own, Plain, random_own

from token_agents import (
    Controller,
    Policy,
    RecordRegret,
    baseline,
    benchmark,
    compare,
    evaluate,
    explain,
    export_c,
    hardness,
    simulate,
    solve,
    solve_constrained,
    sweep,
    train,
)
from token_envs.wrappers import TokenBucket


def lake(**parameters):
    return gym.make(LAKE, **parameters)


def held_lake():
    return TokenBucket(lake(), 0.5, 2, "hold")


def some_action(observation):
    return int(np.sum(observation) * 7 // 3) % 3


@pytest.mark.parametrize(
    ("env_id", "parameters", "horizon", "best", "per_step"),
    [
        (LAKE, {}, 100, 0.744190, -0.0179739),
        (LAKE, {}, 3000, 14 / 17, None),
        (LAKE, {"map_name": "8x8"}, 200, 0.913220, None),
        (TAXI, {}, 200, 7.93, -0.606733),
        (TAXI, {"is_rainy": True}, 200, 3.954575, None),
        (CLIFF, {}, 100, -13, 1),
        (CLIFF, {"is_slippery": True}, 2000, -64.709176, None),
    ],
)
def test_the_known_optima(env_id, parameters, horizon, best, per_step):
    env = gym.make(env_id, **parameters)
    assert solve(env, horizon=horizon).episode_return == pytest.approx(best, abs=1e-6)
    if per_step is not None:
        assert solve(env).cost == pytest.approx(per_step, abs=1e-6)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([None, 0, 2, "hold"]), st.booleans())
def test_each_objective_agrees_with_the_plain_solvers(seed, idle, is_dear):
    env = random_own(seed, first=seed % 2)
    plain = Plain.of(env)
    if idle is not None:
        spends = [0 if a == idle else 1 + a % 2 for a in range(3)] if is_dear else None
        plain = Plain.rationed(env, 0.4, 2, idle, spends)
        env = TokenBucket(env, 0.4, 2, idle, spends=spends)

    def agent(slot, observation):
        return some_action(observation)

    assert solve(env).cost == pytest.approx(plain.per_step(), abs=1e-6)
    assert evaluate(env, some_action).cost == pytest.approx(plain.per_step(agent), abs=1e-6)
    for objective, arguments in [({"horizon": 7}, (7, 1.0)), ({"discount": 0.8}, (150, 0.8))]:
        best = solve(env, **objective)
        assert best.episode_return == pytest.approx(plain.total(*arguments))
        assert evaluate(env, best.policy, **objective).gap == 0
        score = evaluate(env, some_action, **objective)
        assert score.episode_return == pytest.approx(plain.total(*arguments, agent))
        for result in (best, score):
            assert -plain.start @ result.values.ravel() == pytest.approx(result.episode_return)


def test_a_controller_is_scored_until_the_end():
    env = random_own(3)
    agent = Controller(lambda slot, state: ((slot + state) % 3, (slot + 1) % 4))
    for objective, arguments in [({"horizon": 9}, (9, 1.0)), ({"discount": 0.8}, (150, 0.8))]:
        expected = Plain.of(env).total(*arguments, lambda slot, state: (slot % 4 + state) % 3)
        assert evaluate(env, agent, **objective).episode_return == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:Evaluation environment")
@pytest.mark.parametrize("make", [lake, held_lake])
@pytest.mark.parametrize("objective", [{"horizon": 100}, {"discount": 0.9}])
def test_the_return_is_what_evaluate_policy_samples(make, objective):
    policy = solve(make(), **objective).policy
    returns, _ = evaluate_policy(
        policy, make_vec_env(make, 8, seed=0), 400, return_episode_rewards=True
    )
    exact = evaluate(make(), policy, horizon=100).episode_return
    assert np.mean(returns) == pytest.approx(exact, abs=4 * np.std(returns) / 20)


def test_the_long_run_says_that_it_restarts():
    env = lake()
    results = [solve(env), evaluate(env, some_action), simulate(env, some_action, 50, 2)]
    for result in [*results, RecordRegret(lake()), hardness(env), explain(env, some_action)]:
        (caveat,) = result.caveats
        assert (caveat.kind, "horizon=100" in caveat) == ("episodic", True)
    assert results[0].episode_return is None
    assert "horizon=7," in solve(lake(max_episode_steps=7)).caveats[0]
    assert solve(env, horizon=5).caveats == solve(env, discount=0.9).caveats == ()
    with pytest.raises(ValueError, match="may have no bound"):
        solve(env, discount=1.0)


def test_an_agent_needs_no_answer_where_it_never_acts():
    actions = {state: 1 for state in range(16) if state not in (5, 7, 11, 12, 15)}
    assert evaluate(lake(), actions.__getitem__).cost == evaluate(lake(), lambda _: 1).cost
    del actions[14]
    with pytest.raises(ValueError, match="KeyError: 14"):
        evaluate(lake(), actions.__getitem__)


def test_only_a_senders_policy_goes_into_c(tmp_path):
    with pytest.raises(ValueError, match="action 0 must idle"):
        export_c(solve(held_lake()), tmp_path / "lake.h")


class WithAdvice(gym.Wrapper):
    """Shows what Taxi advises in its info, and what its state is."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(0, 500, (7,), np.int64)

    def reset(self, **arguments):
        _, info = self.env.reset(**arguments)
        return np.append(info["action_mask"], self.unwrapped.s), info

    def step(self, action):
        _, *rest, info = self.env.step(action)
        return np.append(info["action_mask"], self.unwrapped.s), *rest, info


def test_wrappers_see_the_real_info_and_state():
    taxi = gym.make(TAXI).unwrapped

    def advised(mask, state):
        options = np.flatnonzero(mask)
        return int(options[state % options.size])

    direct = evaluate(taxi, lambda state: advised(taxi.action_mask(state), state), horizon=30)
    seen = evaluate(WithAdvice(gym.make(TAXI)), lambda o: advised(o[:6], o[6]), horizon=30)
    assert np.array_equal(seen.policy.table, direct.policy.table)


def reversed_actions(env):
    return TransformAction(env, lambda action: 3 - action, env.action_space)


@pytest.mark.parametrize("make", [lake, held_lake])
def test_an_agent_is_seen_through_wrappers_and_batches(make):
    best = solve(make())
    for env, agent in [
        (reversed_actions(make()), lambda observation: 3 - best.policy(observation)),
        (SyncVectorEnv([make] * 2), best.policy),
        (make_vec_env(make, 2), best.policy),
    ]:
        assert evaluate(env, agent).cost == pytest.approx(best.cost)


def test_wrappers_may_lie_inside_the_bucket_and_the_bucket_around_a_batch():
    best = solve(held_lake())
    one_hot = TokenBucket(FlattenObservation(lake()), 0.5, 2, "hold")
    assert evaluate(one_hot, lambda o: best.policy([*o[:2], o[2:].argmax()])).gap == 0
    batch = TokenBucket(SyncVectorEnv([lake] * 2), 0.5, 2, "hold")
    assert evaluate(batch, best.policy).cost == pytest.approx(best.cost)


def test_workers_are_brought_home():
    envs = AsyncVectorEnv([lake] * 2)
    assert solve(envs).cost == pytest.approx(-0.0179739, abs=1e-6)
    assert not any(envs.call("has_wrapper_attr", "token_envs_courier"))
    envs.close()


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: TokenBucket(reversed_actions(lake())), "put it outside"),
        (lambda: TokenBucket(TokenBucket(lake())), "put it outside"),
        (lambda: TokenBucket(gym.make(AOII)), "a further Budget"),
        (lambda: TokenBucket(gym.make("CartPole-v1")), "no table"),
    ],
)
@pytest.mark.parametrize("call", [solve, RecordRegret, lambda env: train("q_learning", env, 10)])
def test_a_bucket_is_never_taken_for_what_it_holds(env, message, call):
    with pytest.raises(ValueError, match=message):
        call(env())


def test_a_buckets_optimum_is_above_the_constrained_one():
    env = TokenBucket(lake(), 0.3, 2, idle=2)
    bound = solve_constrained(env)
    assert solve(lake()).cost < bound.cost < solve(env).cost
    assert bound.rates == pytest.approx((0.3,))


def test_a_dqn_is_explained_with_its_q_values(tmp_path):
    env = lake()
    model = DQN("MlpPolicy", env, gamma=0.9, seed=0)
    why = explain(env, model, horizon=100)
    actions = model.predict(np.arange(16), deterministic=True)[0]
    expected = Plain.of(env).total(100, agent=lambda slot, state: actions[state])
    assert why.score.episode_return == pytest.approx(expected)
    assert 100 * why.losses.sum() == pytest.approx(0.744190 - expected, abs=1e-6)
    assert 0 < why.critic.mean < 1  # a value that went on through restarts could be more

    figure = why.plot(tmp_path / "map.png")
    assert {"0 S", "5 H", "15 G"} <= {text.get_text() for text in figure.axes[0].texts}


@pytest.mark.parametrize("make", [lake, held_lake])
def test_reports_say_nothing_of_sending(make):
    why = explain(make(), some_action)
    text = f"{why} {why.cause} {why.totals}"
    assert not [word for word in ("send", "wait", "update", "idle") if word in text.lower()]
    assert why.mistakes(1)[0].best in ("left", "down", "right", "up")


def test_only_random_is_a_baseline_and_it_is_uniform():
    assert (baseline("random", lake()).probabilities == 0.25).all()
    assert baseline("random", held_lake()).probabilities[0, 2, 0].tolist() == [0, 0, 1, 0]
    for name in ("never", "greedy", "uniform"):
        with pytest.raises(ValueError, match="no idle action"):
            baseline(name, lake())
    table = compare(lake(), [])
    assert [row.name for row in table.rows] == ["optimal", "random"]
    assert "update" not in str(table)


def test_an_action_that_is_not_listed_is_masked():
    env = Own(
        {0: {1: [(1.0, 1, 0, False)]}, 1: {0: [(1.0, 0, 4, False)], 2: [(1.0, 2, 1, True)]}, 2: {}},
        [1, 0, 0],
    )
    assert solve(env).cost == pytest.approx(-2)
    assert evaluate(env, baseline("random", env)).cost == pytest.approx(-1.25)
    assert evaluate(env, train("q_learning", env, 300)).gap == 0


@pytest.mark.parametrize(
    "make", [lambda: random_own(2), lambda: TokenBucket(random_own(2), 0.5, 1, "hold")]
)
def test_real_runs_agree_with_the_model(make):
    rng = np.random.default_rng(0)
    exact = evaluate(make(), lambda observation: np.full(3, 1 / 3))
    low, high = simulate(make(), lambda _: rng.integers(3), 300, 10, confidence=0.999).interval
    assert low < exact.cost < high

    env = RecordRegret(make())
    env.reset(seed=0)
    for action in rng.integers(3, size=20_000):
        if env.step(action)[2]:
            env.reset()
    assert env.expected_regret / 20_000 == pytest.approx(exact.absolute_gap, rel=0.05)
    assert env.regret / 20_000 == pytest.approx(exact.absolute_gap, abs=0.1)


@pytest.mark.parametrize("name", ["model_based", "q_learning", "psrl"])
def test_learners_learn_and_their_steps_are_counted(name):
    env = RecordRegret(random_own(4))
    policy = train(name, env, 4000)
    assert evaluate(env, policy).gap < 0.1 < evaluate(env, baseline("random", env)).gap
    assert env.expected_regret > 0
    assert policy.predict(np.array([0, 1]))[0].shape == (2,)


def test_what_is_saved_takes_the_environments_observations(tmp_path):
    for make, name in [(lake, "a.json"), (held_lake, "b.json")]:
        for cls, objective in [(Policy, {}), (Controller, {"horizon": 20})]:
            solve(make(), **objective).policy.save(tmp_path / name)
            loaded = cls.load(tmp_path / name, make())
            assert evaluate(make(), loaded, **objective).gap == 0
            assert loaded(make().reset(seed=0)[0]) in range(4)
    with pytest.raises(ValueError, match="state space"):
        Controller.load(tmp_path / "b.json", lake())


def test_a_sweep_keeps_the_bucket():
    grid = {"rate": [0.2, 0.5], "is_slippery": [True]}
    rows = sweep(held_lake(), grid, policies=["optimal", some_action], jobs=1).rows
    assert rows[0]["cost"] == pytest.approx(
        Plain.rationed(lake(), 0.2, 2, "hold").per_step(), abs=1e-6
    )
    assert rows[3]["cost"] == pytest.approx(evaluate(held_lake(), some_action).cost)


def on_its_own_copies(env, checkpoints, seed):
    envs = gym.make_vec(env.spec, 2)
    envs.reset(seed=seed)
    for _ in range(30):
        envs.step(np.array([1, 2]))
    return solve(env).policy


@pytest.mark.parametrize("make", [lake, held_lake])
def test_the_benchmark_counts_steps_and_regret(make, tmp_path):
    arguments = tmp_path, ["q_learning", on_its_own_copies], {"lake": make()}
    rows = benchmark(*arguments, seeds=1, steps=100, jobs=1).rows
    assert [(40 < row["taken"] <= 100, row["regret"] > 0) for row in rows] == [(True, True)] * 2
    assert (rows[1]["gap"], rows[1]["caveats"][0].kind) == (0, "episodic")
    assert len(benchmark(*arguments, seeds=1, steps=100, jobs=1).reused) == 2


def test_the_commands(cli, tmp_path):
    path = tmp_path / "best.json"
    options = "--horizon", 100, "--json"
    code, out, _ = cli("solve", LAKE, *options, "--save", path, "--plot", tmp_path / "best.png")
    assert (code, json.loads(out)["episode_return"]) == (0, pytest.approx(0.744190, abs=1e-6))
    assert json.loads(cli("explain", LAKE, "--agent", path, *options)[1])["gap"] == 0
    assert "horizon=100" in cli("solve", LAKE, "--set", "is_slippery=false")[1]
