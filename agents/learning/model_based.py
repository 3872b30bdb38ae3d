"""Estimate the system, add the buckets, and plan.

The system and the buckets move independently, so a transition seen at one bucket level teaches
every level. The learner explores by planning with a bonus on what it has seldom tried, and
reports the plan without the bonus.

Without buckets, it plans under the budgets, with the spends that it has seen in `info["cost"]`.

Prior knowledge: the layout. That is the fields' ranges, which actions each state allows, which
fields are buckets, where each bucket applies and what each action spends from it. Without buckets,
each budget's rate and where it applies. Transition probabilities, costs and refill rates are all
estimated from what `reset` and `step` return.
"""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from token_envs import Budget, System, checks
from token_envs.arrays import Floats, Ints
from token_envs.buckets import Bucket
from token_envs.layout import Layout
from token_envs.model import Model
from token_envs.states import grid

from ..planning.constrained.feasibility import Infeasible
from ..planning.solver import quiet_solve
from ..policies.baselines import greedy_actions
from ..policies.policy import Policy
from ..support.limits import SolverError
from .batching import layout_of, spread_seed
from .limits import Limits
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
    experience, greedy = Experience(layout, Limits.of(env)), Policy(layout, greedy_actions(layout))
    behaviour, steps, replan, generator = greedy, 0, FIRST_PLAN, np.random.default_rng(seed)
    observation, _ = env.reset(seed=spread_seed(seed))
    experience.start = experience.state(observation)
    for checkpoint in checkpoints:
        while steps < checkpoint:
            cell: Any = np.ravel_multi_index(observation - layout.lows, layout.shape)
            action = int(behaviour.drawn(cell, generator))
            following, reward, terminated, truncated, info = env.step(action)
            experience.add(observation, action, -float(reward), following, info)
            observation = env.reset()[0] if terminated or truncated else following
            steps += 1
            if steps >= replan:
                behaviour = experience.plan(settings.bonus) or greedy
                replan = int(steps * (1 + settings.patience))
        yield experience.plan(bonus=0) or greedy


class Experience:
    """Counts of what has happened, with the buckets' levels left out of the system's."""

    def __init__(self, layout: Layout, limits: Limits | None = None) -> None:
        self.layout, self.limits, self.buckets = layout, limits, len(layout.units)
        self.states = grid(layout.system_fields)
        self.indices = {tuple(state): i for i, state in enumerate(self.states.tolist())}
        self.start = 0
        self.transitions = Counter[tuple[int, int, int]]()
        self.visits, self.costs = np.zeros((2, *layout.possible.shape))
        self.spends = np.zeros((len(limits.rates) if limits else 0, *self.visits.shape))
        self.refills = [Counter[tuple[int, int]]() for _ in layout.units]

    def state(self, observation: Ints) -> int:
        return self.indices[tuple(observation[self.buckets :].tolist())]

    def add(
        self,
        observation: Ints,
        action: int,
        cost: float,
        following: Ints,
        info: dict[str, Any],
        times: int = 1,
    ) -> None:
        """A transition that was seen some `times`, at that `cost` in all."""
        state = self.state(observation)
        self.transitions[state, action, self.state(following)] += times
        self.visits[state, action] += times
        self.costs[state, action] += cost
        if self.limits:
            self.spends[:, state, action] += info["cost"]
        for k, refills in enumerate(self.refills):
            if self.layout.applies[k, state]:
                left = int(observation[k] - self.layout.prices[k, state, action])
                refills[self.layout.shape[k] - 1 - left, int(following[k]) - left] += times

    def plan(self, bonus: float) -> Policy | None:
        """The optimal policy of the estimated model, or None if that has none."""
        model = self.model(bonus)
        with suppress(SolverError, Infeasible), warnings.catch_warnings(action="ignore"):
            return Policy(self.layout, quiet_solve(model).policy.table)
        return None

    def model(self, bonus: float) -> Model:
        layout, size = self.layout, len(self.states)
        buckets = tuple(self._bucket(k) for k in range(self.buckets))
        matrices = pooled_transitions(
            list(layout.system_fields.values()),
            self.states,
            np.array(list(self.transitions)),
            np.array(list(self.transitions.values()), np.float64),
            len(layout.actions),
        )
        to_start = np.arange(size), np.full(size, self.start)
        restart = sparse.csr_array((np.full(size, RESTART), to_start), (size, size))
        costs = self._costs()
        system = System(
            fields=layout.system_fields,
            transition=[(1 - RESTART) * matrix + restart for matrix in matrices],
            cost=costs - bonus * (np.ptp(costs) or 1.0) / np.sqrt(self.visits + 1),
            start=self.states[self.start],
            budgets=self._budgets(buckets),
            actions=layout.actions,
            allowed=layout.possible,
            age=layout.age,
        )
        return Model(system, buckets)

    def _bucket(self, k: int) -> Bucket:
        """A refill shows in full only where there is room for a token, and for the largest one."""
        unit, seen = self.layout.units[k], Counter[int]()
        needed = max([unit, *(gained for _, gained in self.refills[k])])
        for (room, gained), count in self.refills[k].items():
            seen += {gained: count * (room >= needed)}
        size, low, high = (
            (self.layout.shape[k] - 1) // unit,
            min(seen, default=0),
            max(seen, default=0),
        )
        if high == 0:
            return Bucket(k, size, unit, 1, 1 / (seen.total() + 2))
        base = low if low < high else 0
        return Bucket(k, size, unit, high - base, seen[high] / seen.total(), base)

    def _budgets(self, buckets: Sequence[Bucket]) -> list[Budget]:
        if not self.limits:
            parts = zip(buckets, self.layout.applies, self.layout.spends, strict=True)
            return [Budget(b.rate, applies, spends=spends) for b, applies, spends in parts]
        budgets = []
        for rate, applies, total in zip(*self.limits, self.spends, strict=True):
            # An action that is untried in a state spends what it did in the nearest one.
            spends = np.zeros(total.shape)
            for action, visits in enumerate(self.visits.T):
                if (tried := np.flatnonzero(applies & (visits > 0))).size:
                    nearest = tried[KDTree(self.states[tried]).query(self.states)[1]]
                    spends[:, action] = total[nearest, action] / visits[nearest]
            budgets.append(Budget(rate, applies, spends=spends))
        return budgets

    def _costs(self) -> Floats:
        """Mean costs. An untried action gets the others', an unvisited state a linear fit's."""
        visits = self.visits.sum(axis=1)
        visited, means = visits > 0, self.costs.sum(axis=1) / np.maximum(visits, 1)
        design = np.column_stack([np.ones(visits.size), self.states])
        fitted = design @ np.linalg.lstsq(design[visited], means[visited])[0]
        fallback = np.where(visited, means, fitted)[:, None]
        return np.asarray(np.where(self.visits, self.costs / self.visits.clip(1), fallback))
