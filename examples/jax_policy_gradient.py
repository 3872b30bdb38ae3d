"""Descend the exact policy gradient, and see how far REINFORCE's samples are from it.

Needs the `jax` extra. The policy is a softmax over one logit for each observation and action.
"""

import jax
import jax.numpy as jnp
from jax.example_libraries import optimizers

from token_agents.jax import oracle
from token_envs.jax import make

# The objective is a long-run average, so there is no time limit.
env, params = make("TokenAoII-v0", max_episode_steps=-1)
exact = oracle(env)

LEARNING_RATE = 0.1
WARM_UP = 200  # slots before a run counts, since its bucket starts empty
SLOTS = 1000  # that count in each run
HORIZON = 150  # slots whose costs are credited to an action


def log_policy(logits):
    return jax.nn.log_softmax(jnp.where(exact.masks, logits, -1e9))


def gap(logits):
    return exact.gap(jnp.exp(log_policy(logits)))


def cost(logits):
    return exact.cost(jnp.exp(log_policy(logits)))


def descend(logits, steps):
    """The gap before each step of Adam, which evens out states that are seldom visited."""
    start, apply, logits_of = optimizers.adam(LEARNING_RATE, b2=0.9)

    def one_step(optimiser, step):
        value, gradient = jax.value_and_grad(gap)(logits_of(optimiser))
        return apply(step, gradient, optimiser), value

    _, gaps = jax.lax.scan(one_step, start(logits), jnp.arange(steps))
    return gaps


def reinforce(logits, key):
    """One run's estimate: the mean of ∇ log π(a | s) × the costs that follow, less their mean."""
    logs = log_policy(logits)

    def one_slot(state, key):
        action_key, step_key = jax.random.split(key)
        row = exact.index(state)
        action = jax.random.categorical(action_key, logs[row])
        _, state, reward, *_ = env.step(step_key, state, action, params)
        return state, (row, action, -reward)

    reset_key, run_key = jax.random.split(key)
    _, state = env.reset(reset_key, params)
    keys = jax.random.split(run_key, WARM_UP + SLOTS + HORIZON)
    _, slots = jax.lax.scan(one_slot, state, keys)
    rows, actions, costs = (array[WARM_UP:] for array in slots)

    # The baseline is the true average cost. That helps REINFORCE, and adds no bias.
    totals = jnp.append(0, jnp.cumsum(costs - cost(logits)))
    returns = totals[HORIZON:][:SLOTS] - totals[:SLOTS]

    def surrogate(logits):
        return (log_policy(logits)[rows[:SLOTS], actions[:SLOTS]] * returns).mean()

    return jax.grad(surrogate)(logits)


def main(steps=200, runs=10_000):
    uniform = jnp.zeros(exact.masks.shape)
    gaps = descend(uniform, steps + 1)
    print("Exact policy gradient")
    for step in range(0, steps + 1, steps // 5):
        print(f"{step:>10,} steps: gap {gaps[step]:.3%}")

    true_gradient = jax.grad(cost)(uniform)
    keys = jax.random.split(jax.random.key(0), runs)
    estimates = jax.jit(jax.vmap(reinforce, (None, 0)))(uniform, keys)
    print("REINFORCE at the uniform policy, against the true gradient")
    n_runs = 1
    while n_runs <= runs:
        estimate = estimates[:n_runs].mean(axis=0)
        error = jnp.linalg.norm(estimate - true_gradient) / jnp.linalg.norm(true_gradient)
        print(f"{n_runs * SLOTS:>10,} slots: relative error {error:.3f}")
        n_runs *= 10


if __name__ == "__main__":
    main()
