"""Tabular, masked Q-learning for the average reward.

This is differential Q-learning (Wan, Naik and Sutton, 2021):

    δ = r − ρ + Q(s', a') − Q(s, a),    Q(s, a) += step · δ,    ρ += η · step · δ,

where ρ estimates the optimal average reward and a' is the best allowed action. "Best" is judged
by a running average of Q. The maximum of Q itself would turn its noise into optimism, most of
all at the seldom seen full buckets, and the learner would hoard tokens.

Prior knowledge: the layout, to index the table. Where it has not yet tried both actions, the
policy updates, since a sender that falls silent at the greatest age may never recover.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Floats, Ints
from token_envs.compiled import kernel

from ..policies.policy import Policy
from .batching import batched, layout_of, spread_seed

VALUE, AVERAGE, VISITS = range(3)
MIN_STEPS_PER_COPY = 8000
REDRAW_EVERY = 500


@dataclass(frozen=True)
class Settings:
    """Q-learning's settings.

    Attributes:
        copies: Environments run side by side. Short runs use fewer, so that each gets far.
        step_scale: The step after n visits is (scale / (scale + n)) ** power.
        step_power: That power.
        gain_step: η times the number of states.
        recency: The running average gives visit n a weight of about n ** (recency − 1).
        explore_update: The greatest chance of updating against the table's advice.
        explore_idle: The same for idling. Each copy draws its own chances below these two every
            so often, so some copies save up and reach the full buckets while others run dry.
    """

    copies: int = 256
    step_scale: float = 10.0
    step_power: float = 0.55
    gain_step: float = 0.1
    recency: float = 3.0
    explore_update: float = 0.1
    explore_idle: float = 0.6

    def __post_init__(self) -> None:
        checks.integer("copies", self.copies, 1)
        for name in ("step_scale", "gain_step", "recency"):
            checks.positive(name, getattr(self, name))
        for name in ("step_power", "explore_update", "explore_idle"):
            checks.probability(name, getattr(self, name))


class Learner(NamedTuple):
    table: Floats  # by state, then VALUE, AVERAGE or VISITS, then action
    gain: Floats
    steps: Floats  # step_scale, step_power, η and recency
    strides: Ints
    lows: Ints
    cells: Ints  # each copy's last state
    actions: Ints  # and the action it takes there
    explore: Floats  # each copy's chance of straying from idle, and from update


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[Policy]:
    layout, generator = layout_of(env), np.random.default_rng(seed)
    copies = int(np.clip(checkpoints[-1] // MIN_STEPS_PER_COPY, 1, settings.copies))
    envs, eta = batched(env, copies), settings.gain_step / layout.size
    learner = Learner(
        table=np.zeros((layout.size, 3, 2)),
        gain=np.zeros(1),
        steps=np.array([settings.step_scale, settings.step_power, eta, settings.recency]),
        strides=np.cumprod([1, *layout.shape[:0:-1]])[::-1].copy(),
        lows=layout.lows,
        cells=np.zeros(copies, np.int64),
        actions=np.zeros(copies, np.int64),
        explore=np.zeros((copies, 2)),
    )
    arrays = tuple(learner)  # a plain tuple reaches a kernel faster

    def absorb(observations: Ints, rewards: Floats, info: dict[str, Any], fresh: Bools) -> None:
        draws = generator.random(copies)
        _learn_and_act(arrays, observations, info["action_mask"], rewards, fresh, draws)

    done, taken = np.zeros(copies, np.bool_), 0
    observations, info = envs.reset(seed=spread_seed(seed))
    absorb(observations, np.zeros(copies), info, ~done)
    for checkpoint in checkpoints:
        while (taken + 1) * copies <= checkpoint:
            if taken % REDRAW_EVERY == 0:
                limits = settings.explore_update, settings.explore_idle
                learner.explore[:] = generator.random((copies, 2)) * limits
            fresh = done  # the step after a truncation only resets, and teaches nothing
            observations, rewards, _, done, info = envs.step(learner.actions)
            absorb(observations, rewards, info, fresh)
            taken += 1
        idle, update = learner.table[:, AVERAGE].T
        yield Policy(layout, (update >= idle) | (learner.table[:, VISITS].min(axis=1) == 0))


@kernel
def _learn_and_act(
    arrays: Any, observations: Ints, masks: Any, rewards: Floats, fresh: Bools, draws: Floats
) -> None:
    """Learn from each copy's last transition, and choose its next action."""
    table, gain, (scale, power, eta, recency), strides, lows, cells, actions, explore = arrays
    for i in range(cells.size):
        cell = 0
        for field in range(strides.size):
            cell += (observations[i, field] - lows[field]) * strides[field]
        allowed = masks[i, 1] != 0
        best = int(allowed and table[cell, AVERAGE, 1] >= table[cell, AVERAGE, 0])
        if not fresh[i]:
            last, action = cells[i], actions[i]
            value, visits = table[last, VALUE, action], table[last, VISITS, action]
            error = rewards[i] - gain[0] + table[cell, VALUE, best] - value
            change = error * (scale / (scale + visits)) ** power
            gain[0] += eta * change
            table[last, VALUE, action] += change
            lag = value + change - table[last, AVERAGE, action]
            table[last, AVERAGE, action] += lag * recency / (recency + visits)
            table[last, VISITS, action] += 1
        cells[i], actions[i] = cell, allowed and best != (draws[i] < explore[i, best])
