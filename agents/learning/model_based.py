"""Estimate the system, add the buckets, and plan.

The system and the buckets move independently, so a transition seen at one bucket level teaches
every level. The learner explores by planning with a bonus on what it has seldom tried, and
reports the plan without the bonus.

Prior knowledge: the layout alone. That is the fields' ranges, which fields are buckets, where
each bucket applies and what an update spends. Transition probabilities, costs and refill rates
are all estimated from what `reset` and `step` return.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from token_envs import Budget, System, checks
from token_envs.arrays import Floats, Ints
from token_envs.buckets import Bucket
from token_envs.layout import Layout
from token_envs.model import Model
from token_envs.states import grid

from ..planning.solver import quiet_solve
from ..policies.policy import Policy
from ..support.limits import SolverError
from .batching import layout_of, spread_seed
from .pooling import pooled_transitions

FIRST_PLAN = 50
RESTART = 1e-6  # keeps an estimate that has gaps from falling into separate parts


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


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[Policy]:
    layout = layout_of(env)
    experience, greedy = Experience(layout), Policy(layout, np.ones(layout.size))
    behaviour, steps, replan = greedy, 0, FIRST_PLAN
    observation, _ = env.reset(seed=spread_seed(seed))
    experience.start = experience.state(observation)
    for checkpoint in checkpoints:
        while steps < checkpoint:
            action = int(behaviour.table[tuple(observation - layout.lows)])
            following, reward, terminated, truncated, _ = env.step(action)
            experience.add(observation, action, -float(reward), following)
            observation = env.reset()[0] if terminated or truncated else following
            steps += 1
            if steps >= replan:
                behaviour = experience.plan(settings.bonus) or greedy
                replan = int(steps * (1 + settings.patience))
        yield experience.plan(bonus=0) or greedy


class Experience:
    """Counts of what has happened, with the buckets' levels left out of the system's."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.buckets = layout, len(layout.units)
        self.states = grid(layout.system_fields)
        self.indices = {tuple(state): i for i, state in enumerate(self.states.tolist())}
        self.start = 0
        self.transitions = Counter[tuple[int, int, int]]()
        self.visits, self.costs = np.zeros((2, len(self.states), 2))
        self.refills = [Counter[int]() for _ in layout.units]

    def state(self, observation: Ints) -> int:
        return self.indices[tuple(observation[self.buckets :].tolist())]

    def add(self, observation: Ints, action: int, cost: float, following: Ints) -> None:
        state = self.state(observation)
        self.transitions[state, action, self.state(following)] += 1
        self.visits[state, action] += 1
        self.costs[state, action] += cost
        for k, unit in enumerate(self.layout.units):
            left = observation[k] - unit * action
            # A refill shows in full only where there is room for a whole token.
            if self.layout.applies[k, state] and left + unit < self.layout.shape[k]:
                self.refills[k][int(following[k] - left)] += 1

    def plan(self, bonus: float) -> Policy | None:
        """The optimal policy of the estimated model, or None if that has none."""
        layout, size = self.layout, len(self.states)
        buckets = tuple(self._bucket(k) for k in range(self.buckets))
        matrices = pooled_transitions(
            list(layout.system_fields.values()),
            self.states,
            np.array(list(self.transitions)),
            np.array(list(self.transitions.values()), np.float64),
        )
        to_start = np.arange(size), np.full(size, self.start)
        restart = sparse.csr_array((np.full(size, RESTART), to_start), (size, size))
        costs = self._costs()
        system = System(
            fields=layout.system_fields,
            transition=[(1 - RESTART) * matrix + restart for matrix in matrices],
            cost=costs - bonus * (np.ptp(costs) or 1.0) / np.sqrt(self.visits + 1),
            start=self.states[self.start],
            budgets=[
                Budget(b.rate, applies) for b, applies in zip(buckets, layout.applies, strict=True)
            ],
            can_update=layout.can_update,
            age=layout.age,
        )
        with suppress(SolverError):
            return Policy(layout, quiet_solve(Model(system, buckets)).policy.table)
        return None

    def _bucket(self, k: int) -> Bucket:
        seen, unit = self.refills[k], self.layout.units[k]
        arrivals = seen.total() - seen[0]
        chance = arrivals / seen.total() if arrivals else 1 / (seen.total() + 2)
        return Bucket(k, self.layout.shape[k] // unit - (unit == 1), unit, max([1, *seen]), chance)

    def _costs(self) -> Floats:
        """Mean costs. An untried action gets the other's, an unvisited state a linear fit's."""
        visits = self.visits.sum(axis=1)
        visited, means = visits > 0, self.costs.sum(axis=1) / np.maximum(visits, 1)
        design = np.column_stack([np.ones(visits.size), self.states])
        fitted = design @ np.linalg.lstsq(design[visited], means[visited])[0]
        fallback = np.where(visited, means, fitted)[:, None]
        return np.where(self.visits > 0, self.costs / np.maximum(self.visits, 1), fallback)
