"""Certainty-equivalent learning: estimate the system, add the buckets, and plan.

The system and the buckets move independently, so a transition seen at one bucket level teaches
every level. The learner explores by optimism, with a bonus of the form of MBIE-EB (Strehl and
Littman, 2008): it acts on the plan for the costs

    c(s, a) − bonus × (range of costs) / √(n(s, a) + 1),

where n counts the visits. At a checkpoint it reports the plan without the bonus.

Without buckets, it plans under the budgets, with the spends that it has seen in `info["cost"]`.

Prior knowledge: the layout. That is the fields' ranges, which actions each state allows, which
fields are buckets, where each bucket applies and what each action spends from it. Without buckets,
each budget's rate and where it applies. Transition probabilities, costs and refill rates are all
estimated from what `reset` and `step` return.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from token_envs import checks
from token_envs.arrays import Env

from ..planning.constrained.feasibility import Infeasible
from ..planning.errors import SolverError
from ..planning.solver import solve_model
from ..policies.baselines import greedy_actions
from ..policies.policy import Policy
from ..support.errors import ignoring_warnings
from .environments import sensor_layout_of, single, spread_seed
from .experience import Experience
from .multipliers import KnownBudgets

FIRST_PLAN = 50  # steps


@dataclass(frozen=True)
class Settings:
    """The model-based learner's settings.

    Attributes:
        bonus: An action tried n times looks cheaper by bonus × (range of costs) / √(n + 1).
        patience: It plans again each time its experience has grown by this share.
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
    greedy = Policy(layout, greedy_actions(layout).astype(np.float64))

    def plan(bonus: float) -> Policy:
        """The optimal policy of the estimated model, or the greedy one if that has none."""
        model = experience.estimated_model(bonus)
        try:
            with ignoring_warnings():
                return Policy(layout, solve_model(model).policy.table)
        except (SolverError, Infeasible):
            return greedy

    behaviour = greedy
    next_plan_at = FIRST_PLAN
    observation, _ = env.reset(seed=spread_seed(seed))
    experience.start = experience.system_state(observation)
    steps = 0
    for checkpoint in checkpoints:
        while steps < checkpoint:
            state = np.ravel_multi_index(observation - layout.lows, layout.shape)
            action = int(behaviour.drawn(state, rng))
            next_observation, reward, terminated, truncated, info = env.step(action)
            spent = info["cost"] if budgets else None
            experience.add(observation, action, -float(reward), next_observation, spent)
            observation = next_observation
            if terminated or truncated:
                observation, _ = env.reset()
            steps += 1

            if steps >= next_plan_at:
                behaviour = plan(settings.bonus)
                next_plan_at = int(steps * (1 + settings.patience))
        yield plan(bonus=0)
