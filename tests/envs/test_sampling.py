"""Sampled transitions against the tables, by a chi-squared test."""

from collections import Counter, defaultdict

import gymnasium as gym
import numpy as np
import pytest
from references import AOII, TWO_RATE
from scipy import stats
from support import successors

CASES = [
    (AOII, {"b_max": 2, "alpha": 0.4, "delta_max": 4}),
    (AOII, {"b_max": 2, "alpha": 0.4, "delta_max": 4, "refill": "steady"}),
    (TWO_RATE, {"b_max": (1, 2), "q": 0.4, "alpha_min": 0.3, "delta_max": 3}),
]


def sample(env_id, parameters, batched):
    copies = {"num_envs": 50} if batched else {}
    env = (gym.make_vec if batched else gym.make)(
        env_id, max_episode_steps=-1, **parameters, **copies
    )
    generator, counts = np.random.default_rng(0), defaultdict(Counter)
    before, _ = env.reset(seed=0)
    for _ in range(1000 if batched else 30_000):
        actions = generator.integers(2, size=50 if batched else None)
        after = env.step(actions)[0]
        rows = (np.reshape(a, (np.size(actions), -1)).tolist() for a in (before, actions, after))
        for origin, (action,), target in zip(*rows, strict=True):
            counts[tuple(origin), action][tuple(target)] += 1
        before = after
    return counts


def p_value(counts, model):
    statistic = freedom = 0
    for (origin, action), seen in counts.items():
        chances, _ = successors(model, origin, action)
        assert seen.keys() <= chances.keys()
        if seen.total() * min(chances.values()) >= 5:
            expected = {target: seen.total() * chance for target, chance in chances.items()}
            statistic += sum((seen[target] - n) ** 2 / n for target, n in expected.items())
            freedom += len(chances) - 1
    return stats.chi2.sf(statistic, freedom)


@pytest.mark.parametrize(("env_id", "parameters"), CASES)
@pytest.mark.parametrize("batched", [False, True])
def test_samples_follow_the_tables(env_id, parameters, batched):
    counts = sample(env_id, parameters, batched)
    assert p_value(counts, gym.make(env_id, **parameters).unwrapped.model) > 0.001
    slightly_off = parameters | ({"p_r": 0.56} if env_id == AOII else {"q": 0.44})
    assert p_value(counts, gym.make(env_id, **slightly_off).unwrapped.model) < 1e-6
