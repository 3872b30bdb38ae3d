"""Steer a stack into chosen states, to see what it shows there and what it does with an action."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from token_envs.arrays import Ints, Observation
from token_envs.hooks import NO_MOVE, HookableBatch, HookableEnv
from token_envs.layout import observations_at

from . import nests
from .driver import Fault, StackDriver
from .numbering import Numbering, SensorNumbering
from .types import Agent, Inputs, Layer, Nest

ATTEMPTS = 8  # to get a real step out of a stack that may only reset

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

    def inputs_in(self, states: Ints) -> Inputs:
        """What the stack shows in each of any number of states."""
        if self.is_bare:
            return self._bare_inputs(states)
        observations = []
        masks = []
        for group in self.groups(states.size):
            self.go_to(states[group])
            inputs = self.inputs()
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
        if self.model.observation == "scaled":
            observations = self.layout.scale(observations)
        if self.with_masks:
            return Inputs(list(observations), list(self.numbering.masks_in(states)))
        return Inputs(list(observations), [()] * states.size)
