"""UCRL2 (Jaksch, Ortner and Auer, 2010, "Near-optimal Regret Bounds for Reinforcement Learning").

An episode that begins at time t takes as plausible every MDP with

    |c(s, a) − ĉ(s, a)|   ≤  √( 7 log(2SAt / δ) / 2N(s, a) ),
    ‖P(s, a) − P̂(s, a)‖₁  ≤  √( 14 S log(2At / δ) / N(s, a) ),

where N is at least 1. Extended value iteration finds the best policy of the best of those, to
within 1 / √t. The episode follows it until it would more than double the visits to some pair.

Prior knowledge: the layout, for the number of states and their masks; and the range of the costs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Env, Floats, Ints
from token_envs.compiled import kernel

from ..policies.policy import Policy
from .counts import Counts
from .episodes import CostRange, Episode, learn_in_episodes
from .iteration import improve_values


@dataclass(frozen=True)
class Settings(CostRange):
    """UCRL2's settings. The costs are scaled from their range to [0, 1].

    Attributes:
        least_cost: By default, the least that the system has.
        greatest_cost: By default, the greatest.
        delta: The regret bound holds with probability 1 − δ.
    """

    delta: float = 0.05

    def __post_init__(self) -> None:
        checks.probability("delta", self.delta, zero=False)


def learn(env: Env, checkpoints: Sequence[int], seed: int, settings: Settings) -> Iterator[Policy]:
    """Yield the policy at each checkpoint."""
    algorithm = partial(episodes, delta=settings.delta)
    return learn_in_episodes(env, checkpoints, seed, settings, algorithm)


def episodes(counts: Counts, masks: Bools, delta: float) -> Iterator[Episode]:
    """The algorithm."""
    n_states, n_actions = masks.shape
    values = np.zeros(n_states)
    while True:
        t = counts.steps + 1
        visits = np.maximum(counts.visits, 1)
        cost_radii = np.sqrt(7 * math.log(2 * n_states * n_actions * t / delta) / (2 * visits))
        radii = np.sqrt(14 * n_states * math.log(2 * n_actions * t / delta) / visits).ravel()
        costs = np.where(masks, np.maximum(counts.mean_costs() - cost_radii, 0), np.inf).ravel()

        seen = counts.transitions()
        bounds = seen.pairs.searchsorted(np.arange(masks.size + 1))
        rows = bounds, seen.next_states, seen.counts / visits.ravel()[seen.pairs]
        policy = extended_value_iteration(costs, *rows, radii, counts.visits, values, t**-0.5)
        yield Episode(policy, quotas=visits, ends_at_once=False)


@kernel
def extended_value_iteration(
    costs: Floats,
    bounds: Ints,
    next_states: Ints,
    probabilities: Floats,
    radii: Floats,
    visits: Floats,
    values: Floats,
    tolerance: float,
) -> Ints:
    """The optimistic policy. P̂ comes as compressed rows, and `values` are improved in place."""
    action_values = np.empty(costs.size)
    policy = np.zeros(values.size, np.int64)
    while True:
        least = values.min()
        for pair in range(costs.size):
            row = slice(bounds[pair], bounds[pair + 1])
            ahead = least_expectation(
                values, least, next_states[row], probabilities[row], radii[pair]
            )
            action_values[pair] = costs[pair] + ahead
        if improve_values(action_values, visits, values, policy) <= tolerance:
            return policy


@kernel
def least_expectation(
    values: Floats, least: float, next_states: Ints, probabilities: Floats, radius: float
) -> float:
    """The least Ph within a distance of one row: half the radius moves from its worst successors
    to the state whose value is the `least`.
    """
    to_keep = 1 - radius / 2
    expectation = least
    if to_keep > 0:
        for entry in np.argsort(values[next_states]):
            kept = min(probabilities[entry], to_keep)
            expectation += kept * (values[next_states[entry]] - least)
            to_keep -= kept
    return expectation
