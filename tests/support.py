"""Strategies, and a second, naive implementation to test against."""

import itertools
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import strategies as st
from references import AOII, TWO_RATE

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"

# For tests on systems so odd that a named method may hand over to "auto".
may_fall_back = pytest.mark.filterwarnings("ignore:method .* could not finish")

rates = st.floats(0.03, 1) | st.sampled_from([0.1, 0.25, 0.5, 1.0])
aoii_settings = st.fixed_dictionaries(
    {
        "alpha": rates,
        "p_r": st.floats(0.3, 0.97),
        "n_states": st.integers(4, 10),
        "p_s": st.floats(0.2, 1),
        "delta_max": st.integers(2, 25),
    }
)
two_rate_settings = st.fixed_dictionaries(
    {
        "q": st.floats(0.02, 0.98) | st.sampled_from([0.0, 1.0]),
        "alpha_min": rates,
        "alpha_max": rates,
        "delta_max": st.integers(2, 12),
    }
)
paper_systems = st.tuples(st.just(AOII), aoii_settings) | st.tuples(
    st.just(TWO_RATE), two_rate_settings
)


def rounded(expected):
    """Equal to what differs from `expected` only as two processors' rounding may."""
    return pytest.approx(expected, rel=1e-12, abs=1e-12)


def make(system, **more):
    env_id, parameters = system
    return gym.make(env_id, **parameters, **more)


def python(code, **options):
    """Run code in a fresh interpreter, and return what it prints."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def successors(model, observation, action):
    """The next observation's distribution, worked out one state at a time."""
    system, count = model.system, len(model.buckets)
    levels = list(observation[:count])
    state = system.states.tolist().index(list(observation[count:]))
    active = [system.applies[bucket.budget, state] for bucket in model.buckets]
    prices = [b.unit * system.spends[b.budget, state].astype(int) for b in model.buckets]
    enough = all(level >= price[action] for level, price in zip(levels, prices, strict=True))
    action = action if enough and system.allowed[state, action] else 0
    options = []
    for on, level, price, bucket in zip(active, levels, prices, model.buckets, strict=True):
        left, top = level - price[action] + bucket.base, bucket.size * bucket.unit
        refills = [
            (min(left + bucket.gain, top), bucket.chance),
            (min(left, top), 1 - bucket.chance),
        ]
        options.append(refills if on else [(level, 1)])
    row = slice(*system.rows.bounds[len(system.actions) * state + action :][:2])
    result = defaultdict(float)
    for to, chance in zip(system.rows.successors[row], system.rows.probabilities[row], strict=True):
        for refills in itertools.product(*options):
            key = (*(level for level, _ in refills), *system.states[to].tolist())
            result[key] += chance * np.prod([p for _, p in refills])
    return {key: chance for key, chance in result.items() if chance > 0}, system.cost[state, action]


def naive_cost(model, table):
    """A policy's cost from a high power of its dense, lazy transition matrix."""
    observations = [tuple(o) for o in model.layout.observations().tolist()]
    index = {observation: i for i, observation in enumerate(observations)}
    chain, costs = np.zeros((len(index), len(index))), np.zeros(len(index))
    for i, chances in enumerate(np.reshape(table, (len(index), -1))):
        for action, weight in enumerate(
            chances if chances[1:].size else (1 - chances[0], *chances)
        ):
            outcomes, cost = successors(model, observations[i], action)
            costs[i] += weight * cost
            for observation, probability in outcomes.items():
                chain[i, index[observation]] += weight * probability
    chain = (chain + np.eye(len(index))) / 2
    for _ in range(60):
        chain = chain @ chain
        chain /= chain.sum(axis=1, keepdims=True)
    return model.system.start @ chain[: model.system.size] @ costs
