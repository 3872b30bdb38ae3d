import gymnasium as gym
import numpy as np
import pytest
from fleets import POWERED, TINY, fleet, schedule_cost
from references import AOI, FLEET, SENSORS
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from token_agents import baseline, evaluate, simulate, solve, solve_relaxed
from token_agents.sb3 import VecEnvAdapter

BASELINES = ["round_robin", "random", "oldest_first", "max_weight", "whittle"]


def older(observation):
    return 1 if observation[1] > observation[3] + 1 else 2


def contains(estimate, cost):
    return estimate.interval[0] <= cost <= estimate.interval[1]


@pytest.mark.parametrize("name", ["index", *BASELINES])
def test_sampling_agrees_with_the_exact_score(name):
    env = fleet([*TINY, TINY[0] | {"p_s": 0.3}], 1 + (name in ("random", "round_robin")))
    policy = solve_relaxed(env).policy if name == "index" else baseline(name, env)
    exact, sampled = evaluate(env, policy), simulate(env, policy, 1000, 100, confidence=0.999)
    assert contains(sampled, exact.cost)
    assert sampled.sensor_costs == pytest.approx(exact.sensor_costs, rel=0.02)
    assert sampled.rates == pytest.approx(exact.rates, abs=0.01)
    assert sampled.gap_to_bound == pytest.approx(sampled.cost / sampled.lower_bound - 1)
    assert not hasattr(sampled, "gap")


def test_intervals_cover_as_often_as_they_say():
    env = fleet(SENSORS[:2])
    policy = solve_relaxed(env).policy
    cost = evaluate(env, policy).cost
    hits = sum(
        contains(simulate(env, policy, 150, 10, seed, warmup=50, confidence=0.8), cost)
        for seed in range(100)
    )
    assert 68 <= hits <= 92


@pytest.mark.parametrize(
    ("name", "cost"), [("round_robin", 2), ("oldest_first", 2), ("max_weight", 2), ("random", 3)]
)
def test_three_equal_reliable_sensors(name, cost):
    env = fleet([{"id": POWERED, "top": 14, "count": 3}])
    capped = 3 * (2 / 3) ** 14 * (name == "random")
    assert evaluate(env, baseline(name, env)).cost == pytest.approx(cost - capped)


def test_max_weight_is_the_published_rule():
    env, age = fleet([{"id": AOI, "p_s": 0.6, "weight": 3, "count": 2}]), np.arange(1, 60)
    (indices,) = baseline("max_weight", env).indices
    assert indices[1, :-1] == pytest.approx(3 * 0.6 * age * (age + 2))


@pytest.mark.slow
def test_a_function_through_wrappers(monkeypatch):
    monkeypatch.setattr("token_agents.adapters.tabulating.asking.RUN_STEPS", 200)
    env = fleet()
    cost = schedule_cost(env, older)
    swapped = gym.wrappers.TransformAction(env, lambda pick: -pick % 3, env.action_space)
    assert evaluate(env, older).cost == pytest.approx(cost)
    assert evaluate(swapped, lambda seen: 3 - older(seen)).cost == pytest.approx(cost)
    sampled = simulate(swapped, lambda seen: 3 - older(seen), 300, 8, confidence=0.999)
    assert contains(sampled, cost)
    with pytest.raises(ValueError, match="DelayObservation"):
        evaluate(gym.wrappers.DelayObservation(env, 2), older)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "channels", "observation"),
    [(MaskablePPO, 1, "discrete"), (MaskablePPO, 2, "scaled"), (PPO, 2, "discrete")],
)
def test_a_stable_baselines3_model(algorithm, channels, observation):
    env = fleet(channels=channels, observation=observation)
    batch = VecEnvAdapter(gym.make_vec(env.spec, 4))
    model = algorithm("MlpPolicy", batch, n_steps=32, n_epochs=2, seed=0).learn(128)
    layout = env.unwrapped.layout

    def schedule(seen):
        masks = {"action_masks": np.tile([1, seen[0], seen[2]], channels)}
        shown = layout.scale(seen) if observation == "scaled" else seen
        return model.predict(
            shown, deterministic=True, **masks if algorithm is MaskablePPO else {}
        )[0]

    cost = schedule_cost(env, schedule)
    assert evaluate(env, model).cost == pytest.approx(cost)
    low, high = simulate(env, model, 200, 10, confidence=0.999).interval
    assert low - 1e-9 <= cost <= high + 1e-9
    drawn = simulate(env, model, 200, 10, confidence=0.999, deterministic=False)
    if channels == 1:
        assert contains(drawn, evaluate(env, model, deterministic=False).cost)
    else:
        with pytest.raises(ValueError, match=r"draws from MultiDiscrete.*simulate"):
            evaluate(env, model, deterministic=False)


def test_a_seed_repeats():
    env = gym.make(FLEET, n_sensors=40, channels=3)
    costs = [simulate(env, baseline("random", env), 50, 4, seed).cost for seed in (0, 0, 1)]
    assert costs[0] == costs[1] != costs[2]


def test_a_policy_for_something_else_is_refused():
    one = gym.make(AOI)
    for env, policy in [
        (fleet(), solve(one).policy),
        (one, solve(fleet()).policy),
        (fleet(channels=2), solve(fleet()).policy),
        (fleet(TINY[::-1]), solve(fleet()).policy),
    ]:
        for score in (evaluate, simulate):
            with pytest.raises(ValueError, match="policy"):
                score(env, policy)
