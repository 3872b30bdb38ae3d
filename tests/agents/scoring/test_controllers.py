"""Agents with memory, against closed forms and against their chains written out by hand."""

import itertools
import random

import gymnasium as gym
import numpy as np
import pytest
from fleets import TINY, fleet
from gymnasium import wrappers
from hypothesis import given
from hypothesis import strategies as st
from references import AOI, AOII, POWER, TWO_RATE
from support import rounded, successors

from token_agents import Controller, Policy, baseline, benchmark, evaluate, explain, simulate
from token_agents.planning.markov import matrices
from token_agents.policies import exploring


def every(period):
    return Controller(lambda slot, _: (slot == period - 1, (slot + 1) % period))


def random_controller(layout, n_nodes, seed):
    draw = np.random.default_rng(seed)
    n_actions = len(layout.actions)
    weights = draw.choice([0, 0, 1, 2], (n_nodes, layout.size, n_actions)).astype(float)
    weights[..., 0] += ~weights.any(axis=-1)
    weights /= weights.sum(axis=-1, keepdims=True)
    next_nodes = draw.integers(n_nodes, size=(n_nodes, layout.size))

    def step(memory, observation):
        at = int(memory), layout.index(observation)
        return (weights[at] if n_actions > 2 else weights[at][1]), str(next_nodes[at])

    return Controller(step, start="0")


def naive_cost(model, controller, discount=None, horizon=None):
    """From the dense chain on the pairs of a memory and an observation."""
    system = model.system
    first = (0,) * len(model.buckets)
    pairs = [
        (controller.start, (*first, *state)) for state in system.states[system.start > 0].tolist()
    ]
    entries = []
    for origin, (memory, observation) in enumerate(pairs):  # the list grows as it is read
        answer, memory = controller.step(memory, np.array(observation))
        for action, weight in enumerate(answer if np.ndim(answer) else (1 - answer, answer)):
            outcomes, cost = successors(model, observation, action)
            for following, probability in outcomes.items() if weight else ():
                if (memory, following) not in pairs:
                    pairs.append((memory, following))
                entries.append(
                    (origin, pairs.index((memory, following)), weight * probability, cost)
                )
    chain, costs = np.zeros((len(pairs), len(pairs))), np.zeros(len(pairs))
    for origin, target, probability, cost in entries:
        chain[origin, target] += probability
        costs[origin] += probability * cost
    start = np.pad(system.start[system.start > 0], (0, len(pairs)))[: len(pairs)]

    if horizon:
        return np.mean([start @ np.linalg.matrix_power(chain, t) @ costs for t in range(horizon)])
    if discount:
        return (
            (1 - discount) * start @ np.linalg.solve(np.eye(len(pairs)) - discount * chain, costs)
        )
    chain = (chain + np.eye(len(pairs))) / 2
    for _ in range(50):
        chain = chain @ chain
        chain /= chain.sum(axis=1, keepdims=True)
    return start @ chain @ costs


@pytest.mark.parametrize(("period", "p_s"), [(10, 0.8), (10, 0.5), (3, 1.0), (25, 0.9)])
def test_periodic_sending_has_its_closed_form(period, p_s):
    env = gym.make(AOI, alpha=1 / period, p_s=p_s, b_max=None, delta_max=500)
    score = evaluate(env, every(period))
    assert score.cost == pytest.approx(period * (2 - p_s) / (2 * p_s) + 0.5, abs=1e-8)
    assert (score.rates, score.feasible) == (rounded((1 / period,)), True)
    assert score.gap == pytest.approx(score.cost / score.optimum - 1, abs=1e-7)
    assert score.distribution().mean == pytest.approx(score.cost)


SMALL = [
    (AOII, {"b_max": 2, "delta_max": 4}),
    (POWER, {"b_max": 3, "delta_max": 3}),
    (TWO_RATE, {"b_max": 1, "delta_max": 3}),
    (AOI, {"alpha": 0.5, "b_max": 1, "refill": "steady", "delta_max": 4}),
    (AOI, {"b_max": None, "delta_max": 5}),
]
OBJECTIVES = [{}, {"discount": 0.9}, {"horizon": 1}, {"horizon": 7}]


@given(
    st.sampled_from(SMALL),
    st.integers(1, 3),
    st.integers(0, 999),
    st.sampled_from(OBJECTIVES),
    st.booleans(),
)
def test_any_controller_agrees_with_its_dense_chain(system, n_nodes, seed, objective, is_large):
    env = gym.make(system[0], **system[1])
    model = env.unwrapped.model
    controller = random_controller(model.layout, n_nodes, seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrices, "LARGE", 0 if is_large else matrices.LARGE)
        score = evaluate(env, controller, **objective)
        by_occupancy = score.occupancy.reshape(-1, *model.system.cost.shape) * model.system.cost
    expected = pytest.approx(naive_cost(model, controller, **objective), abs=1e-7)
    assert (score.cost, by_occupancy.sum()) == (expected, expected)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(("env_id", "parameters"), [(TWO_RATE, {"b_max": 1}), (POWER, {})])
def test_uniform_is_greedy_where_its_counters_are_buckets(env_id, parameters, objective):
    env = gym.make(env_id, **parameters, delta_max=6)
    uniform = baseline("uniform", env)
    extended = uniform.extend(env.unwrapped.model)
    expected = evaluate(extended, baseline("greedy", extended), **objective).cost
    assert isinstance(uniform, Controller)
    for controller in (uniform, Controller(uniform.step, uniform.start)):
        assert evaluate(env, controller, **objective).cost == pytest.approx(expected, abs=1e-7)


def test_one_node_is_a_function():
    env = gym.make(AOII)
    plain = evaluate(env, lambda o: min(o[1] / 20, 1))
    controller = Controller(lambda memory, o: (min(o[1] / 20, 1), memory), start=None)
    assert evaluate(env, controller).values == pytest.approx(plain.values)
    likeliest = evaluate(env, controller, deterministic=True)
    assert likeliest.cost == rounded(evaluate(env, lambda o: o[1] > 10).cost)


def test_only_pairs_that_can_be_reached_are_asked_about():
    def step(last_age, observation):
        assert observation[1] in (1, min(last_age + 1, 60))
        return last_age >= 9, int(observation[1])

    env = gym.make(AOI)
    controller = Controller(step)
    assert evaluate(env, controller).cost == pytest.approx(
        naive_cost(env.unwrapped.model, controller)
    )


def test_a_horizon_bounds_a_counter():
    env = gym.make(AOII, b_max=2, delta_max=5)
    counter = Controller(lambda slot, _: (slot % 10 == 9, slot + 1))
    assert evaluate(env, counter, horizon=45).cost == rounded(
        evaluate(env, every(10), horizon=45).cost
    )


@pytest.mark.parametrize(
    "wrap",
    [
        lambda make: wrappers.TransformAction(make(), lambda a: 1 - a, None),
        lambda make: gym.vector.SyncVectorEnv(
            [lambda: wrappers.TransformAction(make(), lambda a: 1 - a, None)] * 2
        ),
        lambda make: wrappers.TransformAction(
            make(), lambda a: int(a[0] < 0.5), gym.spaces.Box(0, 1, (1,))
        ),
    ],
    ids=["flipped", "batched", "continuous"],
)
def test_through_wrappers(wrap):
    def make():
        env = gym.make(AOII, b_max=2, delta_max=6)
        return wrappers.TransformObservation(env, lambda o: o[::-1].copy(), None)

    plain = Controller(lambda waited, o: (waited and o[1] > 2, not waited), False)
    seen = Controller(lambda waited, o: ([1.0 - (waited and o[0] > 2)], not waited), False)
    assert evaluate(wrap(make), seen).cost == rounded(evaluate(make().unwrapped, plain).cost)


def test_uniform_is_exact_under_relabelled_actions():
    env = gym.make(AOII, b_max=None)
    flipped = wrappers.TransformAction(env, lambda action: 1 - action, None)
    assert evaluate(flipped, baseline("uniform", env)).rates == rounded((0.9,))


@pytest.mark.parametrize(
    ("step", "start", "reason"),
    [
        (lambda count, o: (o[1] > 8, count + 1), 0, "over 1,000 memories"),
        (lambda mean, o: (0, 0.5 * mean + o[1]), 0.0, "over 1,000 memories"),
        (lambda text, o: (0, text + "so far " * 9), "", "ever longer"),
        (lambda past, o: (0, ((((past,),),),)), (), "ever longer"),
    ],
)
def test_a_memory_that_grows_is_refused(step, start, reason, monkeypatch):
    monkeypatch.setattr(exploring, "MAX_NODES", 1000)
    with pytest.raises(ValueError, match=f"{reason}.*bound it.*simulate"):
        evaluate(gym.make(AOII), Controller(step, start))


def test_too_many_pairs_are_refused(monkeypatch):
    monkeypatch.setattr(exploring, "MAX_PAIRS", 500)
    with pytest.raises(ValueError, match="over 500 pairs"):
        evaluate(gym.make(AOII), every(10))


def impure_steps(env):
    calls = itertools.count()
    draw = random.Random(0)
    return {
        "counts its calls": lambda m, o: (next(calls) % 10 == 0, m),
        "draws its action": lambda m, o: (draw.random() < 0.1, 1 - m),
        "seldom draws": lambda m, o: (draw.random() < 2e-4, m),
        "draws its memory": lambda m, o: (0, draw.random()),
        "reads the environment": lambda m, o: (env.unwrapped.position[-1] > 8, m),
    }


@pytest.mark.parametrize("name", impure_steps(None))
def test_a_step_that_is_no_function_is_refused(name, monkeypatch):
    monkeypatch.setattr(exploring, "MAX_NODES", 1000)
    env = gym.make(AOII)
    with pytest.raises(ValueError, match="not a function of its arguments"):
        evaluate(env, Controller(impure_steps(env)[name]))


@pytest.mark.parametrize("score", [evaluate, simulate])
@pytest.mark.parametrize(
    ("step", "options", "message"),
    [
        (lambda m, o: 1, {}, r"must return \(answer, memory\), got 1"),
        (lambda m, o: (1, [m]), {}, r"must be hashable.*\[0\]"),
        (lambda m, o: (2, m), {}, "0, 1 or the probability of updating, got 2"),
        (lambda m, o: (np.nan, m), {}, "got nan"),
        (lambda m, o: (o[5], m), {}, "memory 0 and the observation.*IndexError"),
        (lambda m, o: (1, m), {"masked": True}, "masked=True cannot be obeyed"),
        (lambda m, o: (1, m), {"batched": True}, "batched=True cannot be obeyed"),
    ],
)
def test_mistakes_are_named(score, step, options, message):
    with pytest.raises(ValueError, match=message):
        score(gym.make(AOII), Controller(step), **options)


def test_a_wrapper_with_memory_is_still_refused():
    with pytest.raises(ValueError, match="NormalizeObservation"):
        evaluate(wrappers.NormalizeObservation(gym.make(AOII)), every(10))


def test_simulation_covers_the_exact_cost():
    env = gym.make(POWER, b_max=3, delta_max=5)
    controller = random_controller(env.unwrapped.layout, 3, seed=1)
    exact, sampled = (
        evaluate(env, controller),
        simulate(env, controller, 5000, 40, confidence=0.999),
    )
    assert sampled.interval[0] < exact.cost < sampled.interval[1]
    assert sampled.rates == pytest.approx(exact.rates, abs=0.01)


@pytest.mark.parametrize("make", [gym.make, lambda *a, **k: gym.make_vec(*a, 2, **k)])
def test_a_memory_without_bound_is_run_through_time_limits(make, monkeypatch):
    monkeypatch.setattr(exploring, "MAX_NODES", 100)
    env = make(AOI, p_s=1.0, b_max=None, max_episode_steps=7)
    counter = Controller(lambda slot, _: (slot % 10 == 9, slot + 1))
    estimate = simulate(env, counter, slots=100, runs=2)
    assert (estimate.cost, *estimate.rates) == rounded((5.5, 0.1))
    assert "called in each slot" in estimate.read_as


def test_scoring_neither_reads_nor_changes_the_memory():
    env = gym.make(AOII)
    used = every(10)
    for _ in range(3):
        used([0, 0])
    assert evaluate(env, used, horizon=12).cost == rounded(
        evaluate(env, every(10), horizon=12).cost
    )
    assert used.memory == 3


def test_its_gap_is_explained():
    env = gym.make(AOII)
    why = explain(env, every(5))
    assert why.losses.sum() == pytest.approx(why.score.cost - why.score.optimum)
    assert why.masked_attempts == pytest.approx(0.2 - why.score.rates[0])
    assert why.baseline is None
    assert explain(gym.make(AOII, b_max=None), every(10)).baseline == "uniform"
    assert explain(env, Controller(lambda odd, _: (1, 1 - odd))).baseline == "greedy"
    assert isinstance(why.score.policy, Policy)


def test_a_benchmark_agent_may_yield_one(tmp_path):
    results = benchmark(
        tmp_path, {"ten": lambda *_: every(10)}, ["aoii"], seeds=1, steps=100, jobs=1
    )
    assert results.rows[0]["cost"] == rounded(evaluate(gym.make(AOII), every(10)).cost)


@pytest.mark.parametrize("channels", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_round_robin_is_the_controller_that_counts_turns(channels):
    env = fleet([TINY[0] | {"count": 2}, TINY[1]], channels)

    def step(first, observation):
        picks = (first + np.arange(channels)) % 3 + 1
        return (picks if channels > 1 else picks[0]), (first + channels) % 3

    own = baseline("round_robin", env)
    expected = pytest.approx(evaluate(env, own).cost, abs=1e-9)
    assert isinstance(own, Controller)
    assert evaluate(env, Controller(step)).cost == expected
    assert evaluate(wrappers.RecordEpisodeStatistics(env), own).cost == expected
    low, high = simulate(env, Controller(step), 300, 4, confidence=0.999).interval
    assert low < expected.expected < high
