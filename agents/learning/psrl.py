"""Posterior sampling for the average cost (Ouyang, Gagrani, Nayyar and Jain, 2017, "Learning
Unknown Markov Decision Processes: A Thompson Sampling Approach"; after Osband, Russo and Van Roy).

Each episode draws one MDP from the posterior,

    P(· | s, a) ~ Dirichlet(1 + N(s, a, ·)),        c(s, a) ~ Beta(1 + Σ c, 1 + Σ (1 − c)),

and follows its optimal policy. It ends when it is one step longer than the one before, or when it
has more than doubled the visits to some pair. The paper knows the costs; here they are drawn too.

Prior knowledge: the layout, for the number of states and their masks; and the range of the costs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from token_envs.arrays import Bools, Env, Floats, Ints
from token_envs.compiled import kernel

from ..policies.base import check_size
from ..policies.policy import Policy
from .counts import Counts
from .environments import sensor_layout_of
from .episodes import CostRange, Episode, learn_in_episodes
from .iteration import improve_values

MAX_ENTRIES = 20_000_000  # of a drawn MDP, which is dense


@dataclass(frozen=True)
class Settings(CostRange):
    """Posterior sampling's settings. The costs are scaled from their range to [0, 1].

    Attributes:
        least_cost: By default, the least that the system has.
        greatest_cost: By default, the greatest.
    """


def learn(env: Env, checkpoints: Sequence[int], seed: int, settings: Settings) -> Iterator[Policy]:
    """Yield the policy at each checkpoint."""
    layout = sensor_layout_of(env)
    most_states = int((MAX_ENTRIES / len(layout.actions)) ** 0.5)
    check_size(layout.size, most_states, f"psrl with {len(layout.actions)} actions")
    algorithm = partial(episodes, rng=np.random.default_rng(seed))
    return learn_in_episodes(env, checkpoints, seed, settings, algorithm)


def episodes(counts: Counts, masks: Bools, rng: np.random.Generator) -> Iterator[Episode]:
    """The algorithm."""
    values = np.zeros(len(masks))
    weights = np.empty((np.count_nonzero(masks), len(masks)))  # a row for each allowed pair
    rows = masks.cumsum() - 1  # by pair
    last_length = 0
    while True:
        began = counts.steps
        total_cost = counts.total_cost.clip(0, counts.visits)
        costs = rng.beta(1 + total_cost, 1 + counts.visits - total_cost)

        # A Dirichlet draw is a row of gamma draws over their sum, and Gamma(1) is exponential.
        seen = counts.transitions()
        rng.standard_exponential(out=weights)
        weights[rows[seen.pairs], seen.next_states] += rng.standard_gamma(seen.counts)

        policy = _optimal_policy(costs, weights, masks, counts.visits, values, 1 / (began + 1))
        yield Episode(policy, counts.visits + 1, ends_at_once=True, most_steps=last_length + 1)
        last_length = counts.steps - began


@kernel
def _optimal_policy(
    costs: Floats, weights: Floats, masks: Bools, visits: Floats, values: Floats, tolerance: float
) -> Ints:
    """Value iteration, from `values` and into them."""
    pairs = np.flatnonzero(masks)
    totals = weights @ np.ones(values.size)
    action_values = np.full(masks.size, np.inf)
    policy = np.zeros(values.size, np.int64)
    while True:
        action_values[pairs] = costs.ravel()[pairs] + weights @ values / totals
        if improve_values(action_values, visits, values, policy) <= tolerance:
            return policy
