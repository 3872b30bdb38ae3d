"""Hidden fields. An agent sees the others, and the action that it last took.

That action is made a further field of the state. An observation is then still a function of the
state, and no environment, chain or solver needs a case of its own for it.
"""

import copy
from collections.abc import Sequence

import numpy as np

from .rows import Rows
from .states import States, grid
from .system import System
from .tables import effective_actions

LAST_ACTION = "last_action"


def hiding(system: System, hidden: Sequence[str] | None) -> System:
    """The same system with other fields hidden. `()` hides none."""
    other = _copy_of(system)
    other._hide(hidden)
    return other


def with_last_action(system: System) -> System:
    """The system with one more field, the last: the action that took effect, and 0 at the start."""
    if system._records_action:
        return system
    name = LAST_ACTION
    while name in system.fields:
        name += "_"
    n_actions = len(system.actions)
    states = States(system.fields | {name: range(n_actions)})

    extended = _copy_of(system)
    extended._records_action = True
    extended._declared_caps = system.capped
    extended.fields = states.fields
    extended.size = states.size
    extended.states = grid(states.fields)
    extended.rows = _rows_with_action(system)
    extended.start = np.outer(system.start, np.arange(n_actions) == 0).ravel()
    for table in ("allowed", "can_update", "fallbacks", "cost"):
        setattr(extended, table, getattr(system, table).repeat(n_actions, axis=0))
    for by_budget in ("applies", "spends"):
        setattr(extended, by_budget, getattr(system, by_budget).repeat(n_actions, axis=1))
    return extended


def _rows_with_action(system: System) -> Rows:
    """The state (s, u) has the rows of s, and its successors hold the action that is taken."""
    n_actions = len(system.actions)
    bounds, successors, probabilities = system.rows
    taken = effective_actions(system.allowed, system.fallbacks).ravel()
    successors = successors * n_actions + taken.repeat(np.diff(bounds))

    sources = np.arange(taken.size).reshape(-1, n_actions).repeat(n_actions, axis=0).ravel()
    lengths = np.diff(bounds)[sources]
    new_bounds = np.append(0, lengths.cumsum())
    entries = np.repeat(bounds[sources] - new_bounds[:-1], lengths) + np.arange(new_bounds[-1])
    return Rows(new_bounds, successors[entries], probabilities[entries])


def _copy_of(system: System) -> System:
    """It shares the tables, and has forgotten what was worked out from them."""
    other = copy.copy(system)
    for cached in ("digest", "_caps", "_is_at_cap"):
        vars(other).pop(cached, None)
    return other
