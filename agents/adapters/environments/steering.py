"""Steer a stack into chosen states, to see what it shows there and what it does with an action."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Discrete

from token_envs.arrays import Bools, Ints, Observation
from token_envs.hooks import NO_MOVE, Hookable, HookableBatch, HookableEnv
from token_envs.layout import Layout, fallbacks_at, observations_at
from token_envs.model import Model, starts_of, successors_of
from token_envs.tabular.models import TableModel

from ..inspecting import layers, nests
from ..types import Agent, Inputs, Layer, Nest
from .driver import Fault, StackDriver

CHUNK = 8192  # states to ask about at once
UNSEEN = -1  # which no hash is

ATTEMPTS = 8  # to get a real step out of a stack that may only reset


class Numbering(Protocol):
    """Translates between a table's terms and those of a base environment."""

    @property
    def layout(self) -> Layout:
        """The table's states and actions."""

    def starts(self) -> Ints:
        """The states in which a run can begin."""

    def successors(self, state: int, action: int) -> set[int]:
        """The states that can follow one of the table's actions."""

    def states_at(self, positions: Ints) -> Ints:
        """The state index of each position."""

    def positions_of(self, states: Ints) -> Ints:
        """The position of each state index."""

    def masks_in(self, states: Ints) -> Bools:
        """What a bare environment's `action_masks` gives in each state."""

    def effects_in(self, states: Ints, actions: Nest) -> Ints:
        """The table's action that takes effect, when a bare environment is given each action."""

    def actions_taken(self, env: Hookable, moves: Ints) -> Ints:
        """The table's action for each move that `env` is now telling its hook of."""


class SensorNumbering:
    """One sensor's own layout numbers its states, and a move is an action already."""

    def __init__(self, model: Model) -> None:
        self.layout = model.state_layout
        bucket_shape = self.layout.shape[: len(model.buckets)]
        self._position_shape = (*bucket_shape, model.system.size)
        self._model = model

    def starts(self) -> Ints:
        return starts_of(self._model)

    def successors(self, state: int, action: int) -> set[int]:
        return successors_of(self._model, state, action)

    def states_at(self, positions: Ints) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(positions.T), self._position_shape))

    def positions_of(self, states: Ints) -> Ints:
        return np.column_stack(np.unravel_index(states, self._position_shape))

    def masks_in(self, states: Ints) -> Bools:
        return self.layout.masks[np.unravel_index(states, self.layout.shape)]

    def effects_in(self, states: Ints, actions: Nest) -> Ints:
        is_allowed = self.masks_in(states)[np.arange(states.size), actions]
        return np.where(is_allowed, actions, fallbacks_at(self.layout, states)).astype(np.int64)

    def actions_taken(self, env: Hookable, moves: Ints) -> Ints:
        return moves


class ActingNumbering(SensorNumbering):
    """The same for a table `P`, with no choice in a state where an agent never has to act."""

    def __init__(self, model: TableModel) -> None:
        super().__init__(model)
        table = model.world.table
        acts = np.isin(
            np.arange(table.size), table.reachable_from(np.flatnonzero(np.asarray(table.start)))
        )
        is_fallback = np.arange(table.n_actions) == self.layout.fallbacks[:, None]
        has_choice = np.resize(acts, model.system.size)[:, None]
        self._masks = self.layout.possible
        self.layout = replace(self.layout, possible=np.where(has_choice, self._masks, is_fallback))

    def masks_in(self, states: Ints) -> Bools:
        return self._masks[states]


def chunks(states: Ints) -> list[Ints]:
    """Some states, in pieces that are small enough to hold the observations of."""
    return [states[first : first + CHUNK] for first in range(0, states.size, CHUNK)]


# Makes the numbering of a base environment's model.
NumberingOf = Callable[[Any], Numbering]


class StateDriver(StackDriver):
    """A driver that speaks in state indices. Its `moves` are actions of the table."""

    def __init__(
        self,
        env: Layer,
        agent: Agent = None,
        *,
        with_masks: bool = False,
        numbering_of: NumberingOf = SensorNumbering,
    ) -> None:
        super().__init__(env, agent, with_masks=with_masks)
        self._numbering_of = numbering_of
        self.numbering = numbering_of(self.model)
        self.layout = self.numbering.layout
        self._any_actions = nests.row(self.actions, np.zeros(self.n_copies, np.int64))
        # By state, a hash of what the stack has shown there. None if it changes no observation.
        self._hashes = None if layers.is_transparent(env) else np.full(self.layout.size, UNSEEN)

    def for_stack(self, env: Layer, *, with_masks: bool) -> "StateDriver":
        """A driver of the same kind for another stack."""
        return StateDriver(env, with_masks=with_masks, numbering_of=self._numbering_of)

    def states(self) -> Ints:
        """The state that each copy is in."""
        return self.numbering.states_at(self.positions())

    def reset_into(self, states: Ints) -> None:
        """Begin an episode in these states."""
        self.reset(landings=self.numbering.positions_of(states))

    def step_into(self, actions: Nest, states: Ints | None) -> None:
        """Take a batch of actions, and land in `states`. With None, land by chance."""
        landings = None if states is None else self.numbering.positions_of(states)
        self.step(actions, landings)

    def go_to(self, states: Ints) -> None:
        """Bring each copy to its state. Wrappers see an ordinary step."""
        if self.is_bare and not self.is_batch:
            (position,) = self.numbering.positions_of(states).tolist()
            self._observations = self.bases[0].place(position)
        else:
            self.step_into(self._any_actions, states)

    def inputs_on_going_to(self, states: Ints) -> Inputs:
        """Bring each copy to its state, and return what the stack shows there."""
        self.go_to(states)
        inputs = self.inputs()
        if self._hashes is not None:
            shown = zip(*inputs, strict=True)
            self._hashes[states] = [hash(nests.numbers(each).tobytes()) for each in shown]
        return inputs

    def aliases(self) -> Ints | None:
        """By state, a number for what the stack shows there. None if no two states look alike."""
        if self._hashes is None:
            return None
        for states in chunks(np.flatnonzero(self._hashes == UNSEEN)):
            self.inputs_in(states)
        distinct, numbers = np.unique(self._hashes, return_inverse=True)
        return None if distinct.size == numbers.size else numbers

    def inputs_in(self, states: Ints) -> Inputs:
        """What the stack shows in each of any number of states."""
        if self.is_bare:
            return self._bare_inputs(states)
        observations = []
        masks = []
        for group in self.groups(states.size):
            inputs = self.inputs_on_going_to(states[group])
            observations += inputs.observations
            masks += inputs.masks
        return Inputs(observations[: states.size], masks[: states.size])

    def effects_in(self, states: Ints, actions: Nest) -> Ints:
        """What the base does in each state, when the stack is given the matching action."""
        if not states.size:
            return np.zeros(0, np.int64)
        if self.is_bare:
            return self.numbering.effects_in(states, actions)

        effects = np.full(states.size, NO_MOVE)
        groups = self.groups(states.size)
        next_groups = [*groups[1:], groups[-1]]
        self.go_to(states[groups[0]])
        # Each step tries one group's actions, and lands in the states of the next.
        for group, next_group in zip(groups, next_groups, strict=True):
            for attempt in range(ATTEMPTS):
                for _ in range(attempt):  # a varying number, to get out of step with the resets
                    self.go_to(states[group])
                self.step_into(nests.row(actions, group), states[next_group])
                has_moved = self.moves >= 0
                effects[group[has_moved]] = self.moves[has_moved]
                if (effects[group] >= 0).all():
                    break
            else:
                self.faults.add(Fault.STEPS)
        return effects

    def groups(self, count: int) -> Ints:
        """The numbers below `count`, in rows of one for each copy. The last row is filled up."""
        n_rows = math.ceil(count / self.n_copies)
        return np.resize(np.arange(count), (n_rows, self.n_copies))

    def single(self, env: HookableEnv, move: int) -> list[int] | None:
        (action,) = self.numbering.actions_taken(env, np.array([move])).tolist()
        return super().single(env, action)

    def batch(self, env: HookableBatch, moves: Ints) -> Ints | None:
        return super().batch(env, self.numbering.actions_taken(env, moves))

    def _bare_inputs(self, states: Ints) -> Inputs:
        """With no wrapper to ask, the layout gives them all at once."""
        observations: Observation = observations_at(self.layout, states)
        shown_layout = self.layout
        if isinstance(self.model, Model):
            observations = self.model.view.values_in(observations)
            shown_layout = self.model.layout
        if self.model.observation == "scaled":
            observations = shown_layout.scale(observations)
        is_number = isinstance(layers.observation_space_of(self.env), Discrete)
        shown = observations.ravel().tolist() if is_number else list(observations)
        if self.with_masks:
            return Inputs(shown, list(self.numbering.masks_in(states)))
        return Inputs(shown, [()] * states.size)
