"""Follow a deterministic policy in an environment, for as long as its quotas of visits last.

A state here is the index of an observation, and a pair is the number  state × actions + action.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from token_envs.arrays import Env, Floats, Ints
from token_envs.compiled import kernel
from token_envs.env import TokenEnv
from token_envs.layout import strides_of
from token_envs.model import pair_strides
from token_envs.sampling import (
    CAPACITY,
    EXTRA_REFILL,
    SURE_REFILL,
    Tables,
    next_level,
    sample_entry,
)

from ..adapters.inspecting.layers import time_limit_of
from .environments import is_plain, sensor_layout_of, single, spread_seed
from .windows import hides_a_field


class Steps(NamedTuple):
    """What `step` has shown, and whether a quota then ended the episode."""

    pairs: Ints
    costs: Floats
    next_states: Ints
    is_over: bool


class Trajectory:
    """One run. It resets the environment wherever that asks for it."""

    def __init__(self, env: Env, seed: int) -> None:
        self._env = env
        layout = sensor_layout_of(env)
        self._n_actions = len(layout.actions)
        self._strides = strides_of(layout)
        self._first_index = int(layout.lows @ self._strides)
        observation, _ = env.reset(seed=spread_seed(seed))
        self.state = self._index(observation)

    def follow(self, policy: Ints, quotas: Floats, ends_at_once: bool, most: int) -> Steps:
        """Take up to `most` steps, and each from its pair's quota.

        It stops before a step whose quota is used up; or with `ends_at_once`, as soon as one is.
        """
        steps: list[tuple[int, float, int]] = []
        is_over = False
        while len(steps) < most and not is_over:
            action = policy.item(self.state)
            pair = self.state * self._n_actions + action
            left = quotas.item(pair)
            is_over = left <= ends_at_once
            if left:
                quotas[pair] = left - 1
                observation, reward, terminated, truncated, _ = self._env.step(action)
                self.state = self._index(observation)
                steps.append((pair, -float(reward), self.state))
                if terminated or truncated:
                    self.state = self._index(self._env.reset()[0])
        pairs, costs, next_states = np.reshape(steps, (-1, 3)).T
        return Steps(pairs.astype(np.int64), costs, next_states.astype(np.int64), is_over)

    def _index(self, observation: Ints) -> int:
        return int(observation.dot(self._strides)) - self._first_index


class CompiledTrajectory(Trajectory):
    """The same run from the same random numbers, where no wrapper or hook needs to see it."""

    def __init__(self, env: Env, seed: int) -> None:
        super().__init__(env, seed)
        self._base = cast(TokenEnv, env.unwrapped)
        model = self._base.model
        self._tables = tuple(Tables.of(model)), model.system.cost, pair_strides(model)
        self._position = np.array(self._base.position)
        self._time_limit = time_limit_of(env) or math.inf
        self._elapsed = 0

    def follow(self, policy: Ints, quotas: Floats, ends_at_once: bool, most: int) -> Steps:
        most = int(min(most, self._time_limit - self._elapsed))
        rng = self._base.np_random
        steps = Steps(
            *_follow(*self._tables, rng, self._position, policy, quotas, ends_at_once, most)
        )
        self._elapsed += steps.pairs.size
        if self._elapsed == self._time_limit:
            self._env.reset()
            self._position = np.array(self._base.position)
            self._elapsed = 0
        return steps


def trajectory_in(env: Env, seed: int) -> Trajectory:
    """The quicker of the two that suits `env`. The compiled one would see a hidden field."""
    env = single(env)
    if is_plain(env) and cast(TokenEnv, env.unwrapped).tap is None and not hides_a_field(env):
        return CompiledTrajectory(env, seed)
    return Trajectory(env, seed)


@kernel
def _follow(
    table_arrays: tuple[Any, ...],
    cost: Floats,
    strides: Ints,
    rng: np.random.Generator,
    position: Ints,
    policy: Ints,
    quotas: Floats,
    ends_at_once: bool,
    most: int,
) -> tuple[Ints, Floats, Ints, bool]:
    tables = Tables(*table_arrays)
    pairs = np.empty(most, np.int64)
    costs = np.empty(most)
    next_states = np.empty(most, np.int64)
    state = _state_at(position, strides)
    count = 0
    is_over = False
    while count < most and not is_over:
        action = policy[state]
        pair = state * strides[-1] + action
        is_over = quotas[pair] <= ends_at_once
        if quotas[pair]:
            quotas[pair] -= 1
            pairs[count] = pair
            costs[count] = cost[position[-1], action]
            _move(tables, position, action, rng)
            state = next_states[count] = _state_at(position, strides)
            count += 1
    return pairs[:count], costs[:count], next_states[:count], is_over


@kernel
def _state_at(position: Ints, strides: Ints) -> int:
    first_pair = 0
    for k in range(position.size):
        first_pair += position[k] * strides[k]
    return int(first_pair // strides[-1])


@kernel
def _move(tables: Tables, position: Ints, action: int, rng: np.random.Generator) -> None:
    """One transition, drawn as `TokenEnv` draws it."""
    state = position[-1]
    for k in range(len(tables.buckets)):
        if tables.applies[k, state]:
            refill = tables.buckets[k, SURE_REFILL]
            if rng.random() < tables.refill_probabilities[k]:
                refill += tables.buckets[k, EXTRA_REFILL]
            spent = tables.spends[k, action, state]
            position[k] = next_level(position[k], spent, refill, tables.buckets[k, CAPACITY])
    row = len(tables.possible) * state + action
    first, end = tables.row_bounds[row], tables.row_bounds[row + 1]
    position[-1] = tables.successors[sample_entry(tables.probabilities, first, end, rng.random())]
