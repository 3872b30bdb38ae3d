"""Time the JAX environments, the example's PPO and the oracle, each beside its peer.

It needs gymnax, which needs an older Gymnasium than the tests pin: `make bench-jax`.
The exit code is 1 if a target is missed.
"""

import runpy
import sys
from pathlib import Path

import gymnasium as gym
import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from settings import AOII, TWO_RATE
from timing import seconds_text, timed

from token_agents import Policy, evaluate, train
from token_agents.jax import oracle
from token_agents.support.text import aligned
from token_envs.jax import make

COPIES = 4096
SLOTS = 500
TABLES = 1000
ROUNDS = 21
EXAMPLE = Path(__file__).parents[1] / "examples" / "jax_ppo.py"


def side_by_side(ours, theirs, rounds):
    """The median seconds of each, in alternating rounds."""
    times = [(timed(ours).seconds, timed(theirs).seconds) for _ in range(rounds)]
    return np.median(times, axis=0)


def stepper(env, params):
    """A compiled run of all copies under random actions. Every result of a step is kept."""
    actions = jax.random.randint(jax.random.key(1), (SLOTS, COPIES), 0, 2)
    keys = jax.random.split(jax.random.key(2), (SLOTS, COPIES))

    @jax.jit
    def run(keys, actions, params):
        def one_slot(states, inputs):
            keys, actions = inputs
            step = jax.vmap(env.step, (0, 0, 0, None))
            observations, states, *rest = step(keys, states, actions, params)
            return states, (observations, rest)

        _, states = jax.vmap(env.reset, (0, None))(keys[0], params)
        return jax.lax.scan(one_slot, states, (keys, actions))

    def work():
        jax.block_until_ready(run(keys, actions, params))

    work()
    return work


def steps(env_id):
    ours = stepper(*make(env_id))
    cartpole = stepper(*gymnax.make("CartPole-v1"))
    return side_by_side(ours, cartpole, ROUNDS) / (SLOTS * COPIES)


def ppo():
    """Seconds per step. The example's time includes its exact gaps."""
    example = runpy.run_path(str(EXAMPLE))
    settings = example["Settings"]()
    keys = jax.vmap(jax.random.key)(jnp.arange(settings.seeds))
    compiled = example["trainer"](settings).lower(keys).compile()
    env = gym.make(AOII)
    train("ppo", env, 10_000, progress=False)  # loads torch and the kernels
    seconds = side_by_side(
        lambda: jax.block_until_ready(compiled(keys)),
        lambda: train("ppo", env, settings.steps, progress=False),
        rounds=3,
    )
    return seconds / (settings.seeds * settings.steps, settings.steps)


def gaps():
    env = gym.make(AOII)
    exact = oracle(env)
    tables = jax.nn.softmax(jax.random.normal(jax.random.key(0), (TABLES, *exact.masks.shape)))
    policies = [Policy(env.unwrapped.layout, table) for table in np.asarray(tables)]
    batched = jax.jit(jax.vmap(exact.gap))

    def evaluated():
        return [evaluate(env, policy).gap for policy in policies]

    if not np.allclose(batched(tables), evaluated(), rtol=1e-5):
        raise SystemExit("the oracle and evaluate disagree")
    return side_by_side(lambda: batched(tables).block_until_ready(), evaluated, rounds=3)


def main():
    results = [
        ("A step of AoII; gymnax's CartPole", steps(AOII), 1),
        ("A step of two rates; gymnax's CartPole", steps(TWO_RATE), 1),
        ("A step of the example's PPO; ppo", ppo(), 3),
        (f"{TABLES:,} gaps; evaluate", gaps(), 1),
    ]
    rows = [["work; its peer", "ours", "peer", "ratio", "target"]]
    for name, (ours, peer), target in results:
        rows.append(
            [name, seconds_text(ours), seconds_text(peer), f"{peer / ours:.2f}", str(target)]
        )
    print("\n".join(aligned(rows)))
    return all(peer / ours >= target for _, (ours, peer), target in results)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
