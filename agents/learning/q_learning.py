"""Tabular, masked Q-learning for the average reward.

This is differential Q-learning (Wan, Naik and Sutton, 2021):

    δ = r − ρ + Q(s', a') − Q(s, a),    Q(s, a) += step · δ,    ρ += η · step · δ,

where ρ estimates the optimal average reward and a' is the best allowed action. "Best" is judged
by a running average of Q. The maximum of Q itself would turn its noise into optimism, most of
all at the seldom seen full buckets, and the learner would hoard tokens.

Without buckets, each budget's excess has a table of its own, learned in the same way, and actions
are judged at the current prices. Half of the copies then never explore. They set the prices, and
the policy is theirs.

Prior knowledge: the layout, to index the table; and without buckets, each budget's rate and where
it applies. Where it has not yet tried every allowed action, the policy updates, since a sender that
falls silent at the greatest age may never recover.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Floats, Ints
from token_envs.compiled import kernel
from token_envs.layout import Layout

from ..policies.baselines import greedy_actions
from ..policies.policy import Policy
from .batching import batched, layout_of, spread_seed
from .limits import Limits, Multipliers

VALUE, AVERAGE = range(2)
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
        explore_idle: The same for straying when it advises an update. Each copy draws its own
            chances below these two every so often, so some copies save up and reach the full
            buckets while others run dry.
        price_speed: Without buckets, how far a price's logarithm can move over the whole run.
    """

    copies: int = 256
    step_scale: float = 10.0
    step_power: float = 0.55
    gain_step: float = 0.1
    recency: float = 3.0
    explore_update: float = 0.1
    explore_idle: float = 0.6
    price_speed: float = 200.0

    def __post_init__(self) -> None:
        checks.integer("copies", self.copies, 1)
        for name in ("step_scale", "gain_step", "recency", "price_speed"):
            checks.positive(name, getattr(self, name))
        for name in ("step_power", "explore_update", "explore_idle"):
            checks.probability(name, getattr(self, name))


class Learner(NamedTuple):
    """A signal is the reward, or what a budget has to spare."""

    table: Floats  # by state, action, VALUE or AVERAGE, and signal
    visits: Floats  # by state and action
    gains: Floats  # by signal
    weights: Floats  # by signal: 1, and then the prices
    steps: Floats  # step_scale, step_power, η and recency
    strides: Ints
    lows: Ints
    cells: Ints  # each copy's last state
    actions: Ints  # and the action it takes there
    explore: Floats  # each copy's chance of straying from idle, and from an update


def learn(
    env: gym.Env[Any, Any], checkpoints: Sequence[int], seed: int, settings: Settings
) -> Iterator[Policy]:
    layout, limits, generator = layout_of(env), Limits.of(env), np.random.default_rng(seed)
    budgets, total = len(limits.rates) if limits else 0, checkpoints[-1]
    copies = max(min(total // MIN_STEPS_PER_COPY, settings.copies), 2 if limits else 1)
    envs, eta = batched(env, copies), settings.gain_step / layout.size
    learner = Learner(
        table=np.zeros((layout.size, len(layout.actions), 2, 1 + budgets)),
        visits=np.zeros((layout.size, len(layout.actions))),
        gains=np.zeros(1 + budgets),
        weights=np.eye(1, 1 + budgets)[0],
        steps=np.array([settings.step_scale, settings.step_power, eta, settings.recency]),
        strides=np.cumprod([1, *layout.shape[:0:-1]])[::-1].copy(),
        lows=layout.lows,
        cells=np.zeros(copies, np.int64),
        actions=np.zeros(copies, np.int64),
        explore=np.zeros((copies, 2)),
    )
    arrays = tuple(learner)  # a plain tuple reaches a kernel faster
    multipliers = Multipliers(layout, budgets, settings.price_speed * copies / total)
    steady = np.arange(copies) < (copies // 2 if limits else 0)

    def absorb(observations: Ints, rewards: Floats, info: dict[str, Any], fresh: Bools) -> None:
        signals = rewards.reshape(-1, 1)
        if limits:
            granted = limits.allowance(learner.cells)
            step: Any = learner.cells, learner.actions, -rewards, info["cost"], granted
            multipliers.record(*(part[steady & ~fresh] for part in step))
            learner.weights[1:] = multipliers.prices
            signals = np.hstack([signals, granted - info["cost"]])
        draws = generator.random(copies)
        _learn_and_act(arrays, observations, info["action_mask"], signals, fresh, draws)

    done, taken = np.zeros(copies, np.bool_), 0
    observations, info = envs.reset(seed=spread_seed(seed))
    absorb(observations, np.zeros(copies), info, ~done)
    for checkpoint in checkpoints:
        while (taken + 1) * copies <= checkpoint:
            if taken % REDRAW_EVERY == 0:
                most = settings.explore_update, settings.explore_idle
                learner.explore[:] = generator.random((copies, 2)) * most * ~steady[:, None]
            fresh = done  # the step after a truncation only resets, and teaches nothing
            observations, rewards, _, done, info = envs.step(learner.actions)
            absorb(observations, rewards, info, fresh)
            taken += 1
        actions = _advice(learner, layout)
        latest = np.eye(len(layout.actions))[actions] if limits else None
        yield Policy(layout, actions if latest is None else multipliers.frequencies(latest))


def _advice(learner: Learner, layout: Layout) -> Any:
    masks: Any = layout.masks.reshape(learner.visits.shape)
    scores = np.where(masks, learner.table[:, :, AVERAGE] @ learner.weights, -np.inf)
    best = masks.shape[1] - 1 - scores[:, ::-1].argmax(axis=1)
    untried = (masks & (learner.visits == 0)).any(axis=1)
    return np.where(untried, greedy_actions(layout).ravel(), best)


@kernel
def _learn_and_act(
    arrays: Any, observations: Ints, masks: Any, signals: Floats, fresh: Bools, draws: Floats
) -> None:
    """Learn from each copy's last transition, and choose its next action."""
    table, visits, gains, weights, steps, strides, lows, cells, actions, explore = arrays
    scale, power, eta, recency = steps
    for i in range(cells.size):
        cell, best, top, others = 0, 0, -np.inf, -1
        for field in range(strides.size):
            cell += (observations[i, field] - lows[field]) * strides[field]
        for action in range(masks.shape[1]):
            if masks[i, action]:
                score, others = 0.0, others + 1
                for k in range(weights.size):
                    score += weights[k] * table[cell, action, AVERAGE, k]
                if score >= top:
                    best, top = action, score
        if not fresh[i]:
            last, action = cells[i], actions[i]
            seen = visits[last, action]
            for k in range(weights.size):
                value = table[last, action, VALUE, k]
                error = signals[i, k] - gains[k] + table[cell, best, VALUE, k] - value
                change = error * (scale / (scale + seen)) ** power
                gains[k] += eta * change
                table[last, action, VALUE, k] += change
                lag = value + change - table[last, action, AVERAGE, k]
                table[last, action, AVERAGE, k] += lag * recency / (recency + seen)
            visits[last, action] += 1
        cells[i], actions[i], chance = cell, best, explore[i, min(best, 1)]
        if draws[i] < chance:  # the same draw picks one of the other allowed actions
            skip = int(others * draws[i] / chance)
            for action in range(masks.shape[1]):
                if masks[i, action] and action != best:
                    actions[i], skip = (action if skip == 0 else actions[i]), skip - 1
