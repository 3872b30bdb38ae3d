"""Certainty-equivalent learning: estimate the system, add the buckets, and plan.

The system and the buckets move independently, so a transition seen at one bucket level teaches
every level. The learner explores by optimism: it acts on the plan for the costs less a bonus, and
in each state tries every action once before it repeats one. At a checkpoint it reports the plan
without the bonus.

Without buckets, it plans under the budgets, with the spends that it has seen in `info["cost"]`.

Prior knowledge: the layout. That is the fields' ranges, which actions each state allows, which
fields are buckets, where each bucket applies and what each action spends from it. Without buckets,
each budget's rate and where it applies. Transition probabilities, costs and refill rates are all
estimated from what `reset` and `step` return.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Env, Floats
from token_envs.layout import Layout
from token_envs.model import Model

from ..planning.constrained.feasibility import Infeasible
from ..planning.errors import SolverError
from ..planning.solver import solve_model
from ..policies.baselines import greedy_actions
from ..policies.policy import Policy
from ..support.errors import ignoring_warnings
from .bonus import Bonus
from .environments import sensor_layout_of, single, spread_seed
from .experience import Experience
from .multipliers import KnownBudgets

FIRST_PLAN = 50  # steps
LEAST_WAIT = 0.5  # between two plans, over the root of the steps so far
RESTART_DECAY = 0.25  # at step t, a plan expects an untried pair to restart with chance 1 / t^this


@dataclass(frozen=True)
class Settings:
    """The model-based learner's settings.

    Attributes:
        bonus: A factor on the exploration bonus.
        patience: It plans again each time its experience has grown by this share, or sooner if the
            bonus that it planned with is used up.
    """

    bonus: float = 1.0
    patience: float = 0.5

    def __post_init__(self) -> None:
        checks.positive("bonus", self.bonus)
        checks.positive("patience", self.patience)


def learn(env: Env, checkpoints: Sequence[int], seed: int, settings: Settings) -> Iterator[Policy]:
    """Yield the policy at each checkpoint."""
    env = single(env)
    layout = sensor_layout_of(env)
    rng = np.random.default_rng(seed)
    budgets = KnownBudgets.of(env)
    experience = Experience(layout, budgets)
    counts = experience.counts
    masks = layout.masks.reshape(layout.size, -1)

    behaviour = _greedy(layout)
    bonus = Bonus.none(counts)
    planned_at = 0
    observation, _ = env.reset(seed=spread_seed(seed))
    for checkpoint in checkpoints:
        while counts.steps < checkpoint:
            state = np.ravel_multi_index(observation - layout.lows, layout.shape)
            system_state = experience.system_state(observation)
            action = int(behaviour.drawn(state, rng))
            visits = counts.visits[system_state]
            is_stale = bonus.is_stale(system_state, action)
            if is_stale or not visits.all():
                action = _explore(action, masks[state], visits, is_stale, rng)
            bonus.collect(system_state, action)

            next_observation, reward, terminated, truncated, info = env.step(action)
            spent = info["cost"] if budgets else None
            experience.add(observation, action, -float(reward), next_observation, spent)
            observation = next_observation
            if terminated or truncated:
                observation, _ = env.reset()

            is_old = counts.steps >= max(int(planned_at * (1 + settings.patience)), FIRST_PLAN)
            has_waited = counts.steps - planned_at >= LEAST_WAIT * math.sqrt(counts.steps)
            if is_old or (bonus.is_used_up and has_waited):
                transitions = experience.estimated_transitions()
                bonus = Bonus.of(counts, transitions, settings.bonus)
                costs = experience.estimated_costs() - bonus.table
                untried_restart = counts.steps**-RESTART_DECAY
                hoped = experience.estimated_model(transitions, costs, untried_restart)
                behaviour = _plan(hoped, layout)
                planned_at = counts.steps

        estimates = experience.estimated_transitions(), experience.estimated_costs()
        yield _plan(experience.estimated_model(*estimates), layout)


def _explore(
    planned: int, mask: Bools, visits: Floats, is_stale: bool, rng: np.random.Generator
) -> int:
    """The least tried action, if that is untried or the plan is stale here."""
    fewest = visits[mask].min()
    if visits[planned] == fewest or (fewest > 0 and not is_stale):
        return planned
    return int(rng.choice(np.flatnonzero(mask & (visits == fewest))))


def _plan(model: Model, layout: Layout) -> Policy:
    """The optimal policy of an estimated model, or the greedy one if that has none."""
    try:
        with ignoring_warnings():
            return Policy(layout, solve_model(model).policy.table)
    except (SolverError, Infeasible):
        return _greedy(layout)


def _greedy(layout: Layout) -> Policy:
    return Policy(layout, greedy_actions(layout).astype(np.float64))
