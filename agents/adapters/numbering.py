"""Number the states and the moves of a problem, as the rows and columns of a policy's table."""

from typing import Protocol

import numpy as np

from token_envs.actions import IDLE
from token_envs.arrays import Bools, Ints
from token_envs.hooks import Hookable
from token_envs.layout import Layout
from token_envs.model import Model

from .types import Nest

CHUNK = 8192  # states to ask about at once


class Numbering(Protocol):
    """Translates between a table's terms and those of a base environment."""

    @property
    def layout(self) -> Layout:
        """The table's states and actions."""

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
        self.layout = model.layout
        bucket_shape = self.layout.shape[: len(model.buckets)]
        self._position_shape = (*bucket_shape, model.system.size)

    def states_at(self, positions: Ints) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(positions.T), self._position_shape))

    def positions_of(self, states: Ints) -> Ints:
        return np.column_stack(np.unravel_index(states, self._position_shape))

    def masks_in(self, states: Ints) -> Bools:
        return self.layout.masks[np.unravel_index(states, self.layout.shape)]

    def effects_in(self, states: Ints, actions: Nest) -> Ints:
        is_allowed = self.masks_in(states)[np.arange(states.size), actions]
        return np.where(is_allowed, actions, IDLE).astype(np.int64)

    def actions_taken(self, env: Hookable, moves: Ints) -> Ints:
        return moves


def chunks(states: Ints) -> list[Ints]:
    """Some states, in pieces that are small enough to hold the observations of."""
    return [states[first : first + CHUNK] for first in range(0, states.size, CHUNK)]
