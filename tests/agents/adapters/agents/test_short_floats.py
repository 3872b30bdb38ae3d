"""An agent in 16 bits scores as it does in 32, within its rounding."""

import gymnasium as gym
import numpy as np
import pytest
from references import AOII, POWER

from token_agents import Controller, Policy, evaluate, explain, simulate

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
jnp = jax.numpy
ids = pytest.mark.parametrize("env_id", [AOII, POWER])
types = pytest.mark.parametrize("name", ["float16", "bfloat16"])


@ids
@types
@pytest.mark.parametrize(
    "returns",
    [
        "probabilities",
        pytest.param("logits", marks=pytest.mark.slow),
        pytest.param("values", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("copies", [None, 7])
def test_a_torch_network(env_id, name, returns, copies):
    options = {"observation": "scaled"}
    env = gym.make(env_id, **options) if copies is None else gym.make_vec(env_id, copies, **options)
    layout = env.unwrapped.layout

    def cost(dtype):
        torch.manual_seed(1)
        sizes = len(layout.fields), len(layout.actions)
        layers = [torch.nn.Linear(sizes[0], 256), torch.nn.Tanh(), torch.nn.Linear(256, sizes[1])]
        last = [torch.nn.Softmax(-1)] if returns == "probabilities" else []
        network = torch.nn.Sequential(*layers, *last).to(dtype)
        reading = {"returns": returns, "deterministic": returns == "values", "masked": True}
        return evaluate(env, network, **reading).cost

    assert cost(getattr(torch, name)) == pytest.approx(cost(torch.float32), rel=0.01)


@ids
@types
def test_jax_functions_and_tables(env_id, name):
    from token_agents.jax import oracle

    env = gym.make(env_id)
    layout = env.unwrapped.layout
    logits = jax.random.normal(jax.random.key(0), (layout.size, len(layout.actions)))
    short = jax.nn.softmax(logits.astype(name))
    expected = pytest.approx(evaluate(env, Policy(layout, jax.nn.softmax(logits))).cost, rel=0.003)
    rows = np.asarray(short)

    def answer(observation):
        row = rows[layout.index(observation)]
        return row if row.size > 2 else row[1]

    def batch(observations):
        return rows[layout.index(observations)]

    assert evaluate(env, answer).cost == expected
    assert evaluate(env, Controller(lambda memory, o: (answer(o), memory))).cost == expected
    assert evaluate(env, Policy(layout, short)).cost == expected
    assert explain(env, batch, returns="probabilities", masked=False).score.cost == expected
    assert simulate(env, answer, 100, 2).cost > 0
    exact = oracle(env)
    assert float(exact.cost(short)) == expected
    assert jnp.isfinite(jax.grad(exact.cost)(short)).all()


def test_numbers_that_are_no_probabilities_are_still_refused():
    for row in (np.array([0.5, 0.25, 0.125], np.float16), np.array([0.5, 0.25, 0.249])):
        with pytest.raises(ValueError, match="probability of each"):
            evaluate(gym.make(POWER), lambda o, row=row: row)
