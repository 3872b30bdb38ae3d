"""What an agent sees of a model's state.

The dynamics, the planners and a policy's chain are indexed by *state*. Policies, learners and other
agents are given *observations*. A view is the map from the one to the other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, Bools, Floats
from .layout import Layout


@dataclass(frozen=True, eq=False)
class View:
    """An observation holds some of the state's fields, in their order. So far it holds them all.

    A table has one axis for each field, and then any others, such as that of the actions.

    Attributes:
        states: The fields of a state.
        observations: Those that are shown.
    """

    states: Layout
    observations: Layout

    def by_state(self, table: Array) -> Array:
        """From a table by observation: in each state, the entry of the observation shown there."""
        other_axes = table.shape[len(self.observations.shape) :]
        spread = np.expand_dims(table, self._hidden_axes)
        return np.broadcast_to(spread, self.states.shape + other_axes)

    def by_observation(self, measure: Floats) -> Floats:
        """From a measure on the states: for each observation, the sum over those that show it."""
        return np.asarray(measure.sum(axis=self._hidden_axes))

    def shown(self, table: Array) -> Array:
        """From a table by state that is alike wherever the observation is: that by observation."""
        return table

    @cached_property
    def is_shown(self) -> Bools:
        """By state, whether an agent can be shown it. That is all but the end of an episode."""
        is_shown = np.zeros(self.states.shape, np.bool_)
        self.shown(is_shown)[...] = True
        return is_shown

    @cached_property
    def _hidden_axes(self) -> tuple[int, ...]:
        shown = self.observations.fields
        return tuple(axis for axis, name in enumerate(self.states.fields) if name not in shown)
