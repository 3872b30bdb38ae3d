"""What an agent sees of a model's state.

The dynamics, the planners and a policy's chain are indexed by *state*. Policies, learners and other
agents are given *observations*. A view is the map from the one to the other.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, Bools, Floats, Ints
from .layout import Layout


@dataclass(frozen=True, eq=False)
class View:
    """An observation holds the state's fields that are not hidden, in their order.

    A table has one axis for each field, and then any others, such as that of the actions.

    Attributes:
        states: The fields of a state.
        observations: Those that are shown.
    """

    states: Layout
    observations: Layout

    @classmethod
    def without(cls, states: Layout, hidden: Collection[str]) -> "View":
        """The view that hides some of the system's fields. No mask may depend on those."""
        if not hidden:
            return cls(states, states)
        fields = states.system_fields
        indices = np.arange(len(states.possible)).reshape([len(each) for each in fields.values()])
        examples = indices[tuple(0 if name in hidden else slice(None) for name in fields)].ravel()
        observations = replace(
            states,
            fields={name: each for name, each in states.fields.items() if name not in hidden},
            applies=states.applies[:, examples],
            spends=states.spends[:, examples],
            possible=states.possible[examples],
            fallbacks=states.fallbacks[examples],
            age=None if states.age in hidden else states.age,
        )
        return cls(states, observations)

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
        if not self._hidden_axes:
            return table
        axes = range(table.ndim)
        first = table[tuple(0 if axis in self._hidden_axes else slice(None) for axis in axes)]
        if not np.allclose(table, self.by_state(first), atol=1e-5, equal_nan=True):
            hidden = [name for name in self.states.fields if name not in self.observations.fields]
            raise ValueError(
                f"this depends on {' or '.join(hidden)}, which is hidden, so it has no table by "
                "observation"
            )
        return first

    def values_in(self, values: Ints) -> Ints:
        """From the fields' values along the last axis: those of the fields that are shown."""
        return np.delete(values, self._hidden_axes, axis=-1) if self._hidden_axes else values

    @cached_property
    def indices(self) -> Ints:
        """By the index of a state, that of its observation."""
        indices = np.arange(self.observations.size).reshape(self.observations.shape)
        return self.by_state(indices).ravel()

    @cached_property
    def is_shown(self) -> Bools:
        """By state, whether an agent can be shown it. That is all but the end of an episode."""
        return np.ones(self.states.shape, np.bool_)

    @cached_property
    def _hidden_axes(self) -> tuple[int, ...]:
        shown = self.observations.fields
        return tuple(axis for axis, name in enumerate(self.states.fields) if name not in shown)
