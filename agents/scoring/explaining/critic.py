"""Compare the values that a Stable-Baselines3 model has learned with the exact ones.

A critic estimates the discounted reward of the policy that it trains with, which draws its actions.
A Q network estimates that of the optimal policy. Both use the model's own discount.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from token_envs.arrays import Floats
from token_envs.episodes import until_the_end
from token_envs.model import Model

from ...adapters.agents.actors import CallingConvention
from ...adapters.agents.critics import discount_of, learned_values
from ...adapters.environments.probing import NoTable
from ...adapters.tabulating.tabulation import tabulate
from ...adapters.types import EnvLike
from ...planning.chains.chain import Chain
from ...planning.optimum.solution import token_solution
from ...planning.solver import discounted
from ...support.errors import collecting_warnings

NEVER_VISITED = 1e-15


@dataclass(frozen=True)
class Critic:
    """How far a model's learned values are from the exact ones, in units of reward.

    Every mean is weighted by the agent's occupancy. If rewards were rescaled, the values are in
    other units, and each number but `discount` is None.

    Attributes:
        kind: "critic" or "Q network".
        discount: The model's own.
        rescaled: Whether a wrapper changes the rewards. None if one may have, in training.
        error: The root mean square of learned − exact.
        bias: The mean of that. It does not change which action looks best.
        spread_error: Its standard deviation, which does.
        spread: The standard deviation of the exact values: the `spread_error` of a constant.
        mean: The mean of the exact values.
    """

    kind: str
    discount: float
    rescaled: bool | None
    error: float | None = None
    bias: float | None = None
    spread_error: float | None = None
    spread: float | None = None
    mean: float | None = None


def critic_of(
    model: Model, env: EnvLike, agent: object, convention: CallingConvention, occupancy: Floats
) -> Critic | None:
    """None unless the agent has learned values that have an exact counterpart."""
    discount = discount_of(agent)
    if discount is None or discount == 1:
        return None
    states = np.flatnonzero(occupancy > NEVER_VISITED)
    learned = learned_values(env, agent, states)
    if learned is None:
        return None
    kind = "Q network" if learned.are_optimal else "critic"
    if learned.is_rescaled:
        return Critic(kind, discount, rescaled=True)

    model = discounted(until_the_end(model), discount)
    if learned.are_optimal:
        # Rewards hold no price for a budget, so without buckets this optimum ignores them too.
        costs_to_come = token_solution(model).values
    else:
        try:
            with collecting_warnings():  # scoring has given them already
                drawing = tabulate(env, agent, replace(convention, deterministic=False))
        except NoTable:
            return None
        costs_to_come = Chain(model, drawing.controller).values.by_state

    exact = -costs_to_come.ravel()[states]
    weights = occupancy.ravel()[states]
    bias, spread_error = _mean_and_deviation(learned.values - exact, weights)
    mean, spread = _mean_and_deviation(exact, weights)
    error = math.hypot(bias, spread_error)
    return Critic(kind, discount, learned.is_rescaled, error, bias, spread_error, spread, mean)


def _mean_and_deviation(values: Floats, weights: Floats) -> tuple[float, float]:
    mean = float(np.average(values, weights=weights))
    variance = float(np.average((values - mean) ** 2, weights=weights))
    return mean, math.sqrt(variance)
