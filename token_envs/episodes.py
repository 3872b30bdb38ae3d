"""The model of one episode, for a system whose own rows lead from each ending to the start.

A terminating move leads instead to a further state, *the end*, which costs nothing for ever. It is
made by giving the system's first field one more value. Nobody observes it.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from .arrays import Array, Bools, Floats
from .model import Model
from .states import States
from .system import Budget, Episodes, System
from .views import View

_ENDING = WeakKeyDictionary[System, System]()


class EndingView(View):
    """The states are the observations, and then those of the end."""

    def by_state(self, table: Array) -> Array:
        """The end gets the entries of the last observations, which mean nothing there."""
        widths = [(0, 0)] * table.ndim
        widths[len(self.states.units)] = 0, 1
        return np.pad(table, widths, mode="edge")

    def by_observation(self, measure: Floats) -> Floats:
        return self.shown(measure)

    def shown(self, table: Array) -> Array:
        return table[tuple(map(slice, self.observations.shape))]

    @cached_property
    def is_shown(self) -> Bools:
        is_shown = np.zeros(self.states.shape, np.bool_)
        self.shown(is_shown)[...] = True
        return is_shown


@dataclass(frozen=True, eq=False, kw_only=True)
class EpisodeModel(Model):
    """Its observations are those of the `restarting` system."""

    restarting: System

    @cached_property
    def view(self) -> View:
        return EndingView(self.state_layout, Model(self.restarting, self.buckets).layout)


def until_the_end(model: Model) -> Model:
    """The model of one episode. One that never terminates is its own."""
    system = model.system
    if system._episodes is None:
        return model
    if system not in _ENDING:
        _ENDING[system] = _with_end(system, system._episodes)
    parts = model.buckets, model.env_id, model.parameters, model.observation, model.discount
    return EpisodeModel(_ENDING[system], *parts, restarting=system)


def _with_end(system: System, episodes: Episodes) -> System:
    from scipy import sparse

    (name, values), *_ = system.fields.items()
    fields = system.fields | {name: range(values.start, values.stop + 1)}
    extra = system.size // len(values)
    n_actions = len(system.actions)

    def padded(table: Array, fill: int = 0) -> Array:
        return np.pad(table, [(0, extra)] + [(0, 0)] * (table.ndim - 1), constant_values=fill)

    bounds, successors, probabilities = episodes.rows
    n_rows = extra * n_actions
    matrix = sparse.csr_array(
        (
            np.append(probabilities, np.ones(n_rows)),
            np.append(successors, np.full(n_rows, system.size)),
            np.append(bounds, bounds[-1] + 1 + np.arange(n_rows)),
        ),
        ((system.size + extra) * n_actions, system.size + extra),
    )
    states = States(fields)
    budgets = zip(system.rates, system.applies, system.budgets, system.spends, strict=True)
    ending = System(
        fields=fields,
        transition=[matrix[action::n_actions] for action in range(n_actions)],
        cost=padded(system.cost),
        start={
            states[index]: system.start[index] for index in np.flatnonzero(system.start).tolist()
        },
        budgets=[
            Budget(rate, padded(applies), label, padded(spends))
            for rate, applies, label, spends in budgets
        ],
        actions=system.actions,
        allowed=padded(system.allowed, fill=True),
        capped=(),
        idle=padded(system.fallbacks) if system.idle is None else system.idle,
    )
    ending._keeps_budgets = system._keeps_budgets
    ending._map = system._map
    return ending
