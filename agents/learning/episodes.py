"""What UCRL2 and posterior sampling share: learn in *episodes*, each under one fixed policy.

These episodes are the algorithm's own. They have nothing to do with the environment's resets.
Every observation is a state of its own, so nothing is assumed about buckets.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from token_envs import checks
from token_envs.arrays import Bools, Env, Floats, Ints
from token_envs.layout import Layout, fallbacks_at
from token_envs.model import Model
from token_envs.system import System
from token_envs.tabular.models import TableModel

from ..adapters.environments.stacks import model_of
from ..planning.solver import solve_model
from ..policies.policy import Policy
from ..support.errors import ignoring_warnings, warn
from .counts import Counts
from .environments import sensor_layout_of
from .trajectory import trajectory_in

STEPS_AT_ONCE = 10_000
ROUNDING = 1e-6  # of a scaled cost


@dataclass(frozen=True)
class CostRange:
    """Both papers take the costs to lie in a known range, which is scaled to [0, 1]."""

    least_cost: float | None = None
    greatest_cost: float | None = None

    def _ends(self, env: Env) -> tuple[float, float]:
        least, greatest = self.least_cost, self.greatest_cost
        if least is None or greatest is None:
            model = model_of(env)
            costs = model.system.cost[model.system.allowed]
            if isinstance(model, TableModel):  # its costs are means, and a step shows no mean
                costs = 0.0 - model.world.table.rewards
            least = float(costs.min()) if least is None else least
            greatest = float(costs.max()) if greatest is None else greatest
        if checks.finite("least_cost", least) > checks.finite("greatest_cost", greatest):
            raise ValueError(f"least_cost must be at most greatest_cost, {greatest}, got {least}")
        return least, greatest


class Episode(NamedTuple):
    """A policy, and when to give it up.

    Attributes:
        policy: The action in each state.
        quotas: By state and action, the visits that it may make.
        ends_at_once: Whether it ends with the last visit of a quota, or only when one more is due.
        most_steps: The longest that it may last.
    """

    policy: Ints
    quotas: Floats
    ends_at_once: bool
    most_steps: float = math.inf


# From the counts, which grow as it runs, and the masks by state and action.
Algorithm = Callable[[Counts, Bools], Iterator[Episode]]


def learn_in_episodes(
    env: Env, checkpoints: Sequence[int], seed: int, costs: CostRange, algorithm: Algorithm
) -> Iterator[Policy]:
    """Run an algorithm. At each checkpoint, yield the best policy for the counts as they stand."""
    layout = sensor_layout_of(env)
    masks = np.ascontiguousarray(layout.masks.reshape(layout.size, -1))
    least, greatest = costs._ends(env)
    if getattr(getattr(env.unwrapped, "model", None), "constrained", False):
        warn(
            "psrl and ucrl2 know nothing of budgets, and will overspend where no bucket keeps "
            "them; give b_max, or use model_based"
        )

    counts = Counts(*masks.shape)
    trajectory = trajectory_in(env, seed)
    start = trajectory.state
    episodes = algorithm(counts, masks)
    ends_at = 0.0
    for checkpoint in checkpoints:
        while counts.steps < checkpoint:
            if counts.steps >= ends_at:
                episode = next(episodes)
                quotas = episode.quotas.flatten()
                ends_at = counts.steps + episode.most_steps
            most = int(min(min(checkpoint, ends_at) - counts.steps, STEPS_AT_ONCE))
            steps = trajectory.follow(episode.policy, quotas, episode.ends_at_once, most)
            counts.add_all(steps.pairs, _scaled(steps.costs, least, greatest), steps.next_states)
            if steps.is_over:
                ends_at = counts.steps
        yield _empirical_optimum(counts, layout, start)


def _scaled(costs: Floats, least: float, greatest: float) -> Floats:
    scaled = (costs - least) / (greatest - least or 1.0)
    is_inside = abs(scaled - 0.5) <= 0.5 + ROUNDING
    if not is_inside.all():
        raise ValueError(
            f"the costs must lie from {least:g} to {greatest:g}, got {costs[~is_inside][0]:g}; "
            "if a wrapper changes the rewards, give least_cost and greatest_cost"
        )
    return scaled


def _empirical_optimum(counts: Counts, layout: Layout, start: int) -> Policy:
    """Each pair gets one more visit, which costs the most and leads to the start.

    So the policy keeps to what has been tried, and the estimate never falls into parts.
    """
    n_states, n_actions = counts.visits.shape
    seen = counts.transitions()
    visits = counts.visits.ravel() + 1
    pairs = np.append(seen.pairs, np.arange(visits.size))
    next_states = np.append(seen.next_states, np.full(visits.size, start))
    probabilities = np.append(seen.counts, np.ones(visits.size)) / visits[pairs]
    rows = sparse.csr_array((probabilities, (pairs, next_states)), (visits.size, n_states))
    system = System(
        fields={"state": range(n_states)},
        transition=[rows[action::n_actions] for action in range(n_actions)],
        cost=(counts.total_cost + 1) / (counts.visits + 1),
        start=start,
        budgets=[],
        actions=layout.actions,
        allowed=layout.masks.reshape(n_states, n_actions),
        capped=(),
        idle=fallbacks_at(layout),
    )
    with ignoring_warnings():
        best = solve_model(Model(system)).policy
    return Policy(layout, best.probabilities.reshape(*layout.shape, n_actions))
