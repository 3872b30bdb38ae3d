"""A user's program, as written against b65fd37. `program.json` is what it printed there."""

import json

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np

import token_envs.jax
from token_agents import baseline, evaluate, explain, simulate, solve
from token_agents.jax import oracle


def from_age_8(observation):
    return observation[1] >= 8


def explained():
    why = explain(gym.make("TokenAoII-v0"), from_age_8, discount=0.99)
    worst = why.mistakes(1)[0]
    trap = explain(gym.make("TokenAoI-v0"), lambda observation: 5 <= observation[1] < 25).trap
    return {
        "cause": why.cause,
        "gaps": [why.score.gap, why.discount_gap],
        "totals": list(why.totals.values()),
        "habits": [*why.tokens_lost, *why.optimal_tokens_lost, why.masked_attempts],
        "worst": [*worst.state.values(), worst.action, worst.best, worst.share],
        "trap": [*trap.observations[0].tolist(), trap.probability, trap.slots, trap.cost],
    }


def episodes():
    found = {}
    for b_max in (5, None):
        env = gym.make("TokenAoII-v0", b_max=b_max)
        score = evaluate(env, lambda observation: observation[-1] >= 8, horizon=50)
        found[f"horizon, b_max={b_max}"] = [score.cost, score.optimum, score.values.flat[0]]
    return found


def values():
    """With no requests, the states that hold one cannot be reached."""
    env = gym.make("TokenTwoRateAoI-v0", q=0.0, b_max=1, delta_max=3)
    return {
        "optimal values": solve(env).values.ravel().tolist(),
        "greedy values": evaluate(env, baseline("greedy", env)).values.ravel().tolist(),
    }


def with_memory():
    env = gym.make("TokenTwoRateAoI-v0", b_max=2)
    uniform = baseline("uniform", env)
    score = evaluate(env, uniform)
    fleet = gym.make("TokenFleet-v0", sensors=[{"id": "TokenAoI-v0", "delta_max": 4, "count": 3}])
    in_turn = baseline("round_robin", fleet)
    return {
        "uniform": [score.cost, *score.rates, score.policy.table.mean()],
        "uniform, by objective": [
            evaluate(env, uniform, horizon=30).cost,
            evaluate(env, uniform, discount=0.9).cost,
        ],
        "uniform, sampled": [*simulate(env, uniform, 200, 4, seed=1).interval],
        "uniform, explained": explain(env, uniform).baseline,
        "round robin": [evaluate(fleet, in_turn).cost, simulate(fleet, in_turn, 50, 4).cost],
    }


def compiled():
    env, params = token_envs.jax.make("TokenAoII-v0")
    exact = oracle(env)
    table = jnp.where(exact.masks[:, 1:], jnp.array([0.75, 0.25]), jnp.array([1.0, 0.0]))
    cost, gradient = jax.value_and_grad(exact.cost)(table)
    _, state = env.reset(jax.random.key(0), params)
    _, state, reward, *_ = env.step(jax.random.key(1), state, 0, params)
    return {
        "oracle": [exact.optimum, float(cost), float(exact.gap(table))],
        "gradient": np.asarray(gradient[:, 1] - gradient[:, 0])[35:38].tolist(),
        "step": [float(reward), int(state.time)],
    }


def results():
    return explained() | episodes() | values() | with_memory() | compiled()


if __name__ == "__main__":
    print(json.dumps(results(), indent=1))
