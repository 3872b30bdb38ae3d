"""Tabular, masked Q-learning for the average reward.

This is differential Q-learning (Wan, Naik and Sutton, 2021):

    δ = r − ρ + max Q(s', ·) − Q(s, a),    Q(s, a) += step · δ,    ρ += η · step · δ,

where ρ estimates the optimal average reward and the maximum is over allowed actions. The
policy is read from a running average of Q, which is less noisy than Q itself.

Prior knowledge: the layout, to index the table. Where it has not yet tried both actions, the
policy updates, since a sender that falls silent at the greatest age may never recover.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Floats, Ints
from token_envs.compiled import kernel

from ..policy import Policy
from .batching import batched, layout_of, spread_seed

VALUE, AVERAGE, VISITS = range(3)


@dataclass(frozen=True)
class Settings:
    """Q-learning's settings.

    Attributes:
        copies: Environments run side by side. Short runs use fewer, so that each gets far.
        step_scale, step_power: The step after n visits is (scale / (scale + n)) ** power.
        gain_step: η.
        explore_update, explore_idle: The greatest chance of updating, or of idling, against the
            table's advice. Each copy draws its own chances below these every so often, so some
            copies save up and reach the full buckets while others run dry.
        recency: The running average gives visit n a weight of about n ** (recency − 1).
    """

    copies: int = 256
    step_scale: float = 10.0
    step_power: float = 0.6
    gain_step: float = 1e-4
    explore_update: float = 0.3
    explore_idle: float = 0.9
    recency: float = 3.0
    shape: float = 2.0
    shape2: float = 2.0
    trust: float = 1.0
    per: float = 10000

    def __post_init__(self) -> None:
        checks.integer("copies", self.copies, 1)
        for name in ("step_scale", "gain_step", "recency"):
            checks.positive(name, getattr(self, name))
        for name in ("step_power", "explore_update", "explore_idle"):
            checks.probability(name, getattr(self, name))


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[Policy]:
    layout, generator = layout_of(env), np.random.default_rng(seed)
    copies = int(np.clip(checkpoints[-1] // settings.per, 1, settings.copies))
    envs = batched(env, copies)
    table, gain = np.zeros((layout.size, 3, 2)), np.zeros(1)
    strides = np.cumprod([1, *layout.shape[:0:-1]])[::-1].copy()
    steps = np.array([settings.step_scale, settings.step_power, settings.gain_step, settings.recency])
    cells, actions = np.zeros(copies, np.int64), np.zeros(copies, np.int64)

    def absorb(observations: Ints, rewards: Floats, info: dict[str, Any], fresh: Bools) -> None:
        masks, draws = info["action_mask"], generator.random(copies)
        _learn_and_act(
            table, gain, steps, strides, layout.lows, observations, masks, rewards, fresh, cells, actions, explore, draws
        )

    explore, done, taken = np.zeros((copies, 2)), np.zeros(copies, np.bool_), 0
    observations, info = envs.reset(seed=spread_seed(seed))
    absorb(observations, np.zeros(copies), info, ~done)
    for checkpoint in checkpoints:
        while (taken + 1) * copies <= checkpoint:
            if taken % 500 == 0:
                explore = generator.random((copies, 2)) ** [settings.shape, settings.shape2]
                explore *= settings.explore_update, settings.explore_idle
            # The step after a truncation only resets, so there is nothing to learn from it.
            fresh = done
            observations, rewards, _, done, info = envs.step(actions)
            absorb(observations, rewards, info, fresh)
            taken += 1
        untried = table[:, VISITS].min(axis=1) < settings.trust
        yield Policy(layout, untried | (table[:, AVERAGE, 1] >= table[:, AVERAGE, 0]))


@kernel
def _learn_and_act(
    table: Floats,
    gain: Floats,
    steps: Floats,
    strides: Ints,
    lows: Ints,
    observations: Ints,
    masks: Any,
    rewards: Floats,
    fresh: Bools,
    cells: Ints,
    actions: Ints,
    explore: Floats,
    draws: Floats,
) -> None:
    """Learn from each copy's last transition, and replace its cell and action by the next."""
    scale, power, gain_step, recency = steps
    for i in range(cells.size):
        cell = 0
        for field in range(strides.size):
            cell += (observations[i, field] - lows[field]) * strides[field]
        allowed = masks[i, 1] != 0
        best = int(allowed and table[cell, VALUE, 1] >= table[cell, VALUE, 0])
        if not fresh[i]:
            last, action = cells[i], actions[i]
            value, visits = table[last, VALUE, action], table[last, VISITS, action]
            error = rewards[i] - gain[0] + table[cell, VALUE, best] - value
            change = error * (scale / (scale + visits)) ** power
            gain[0] += gain_step * change
            table[last, VALUE, action] += change
            lag = value + change - table[last, AVERAGE, action]
            table[last, AVERAGE, action] += lag * recency / (recency + visits)
            table[last, VISITS, action] += 1
        cells[i], actions[i] = cell, allowed and best != (draws[i] < explore[i, best])
