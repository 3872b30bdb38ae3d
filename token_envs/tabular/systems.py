"""A table as a `System`: by itself, or as its product with a `TokenBucket`.

The cost is minus the mean reward. A terminating move leads to the start.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..buckets import next_level, refills_of
from ..rows import Rows
from ..states import States
from ..system import Budget, Episodes, System
from ..tables import Idle, effective_actions
from ..wrappers.rationing import Rationing
from .grids import Map
from .table import Table

END = -1  # the successor of a terminating move
MAX_TRANSITIONS = 50_000_000


class World(NamedTuple):
    """An environment's table once that has been tried out, and what else is known of it."""

    table: Table
    actions: tuple[str, ...]
    map: Map | None


class _Moves(NamedTuple):
    pairs: Ints
    successors: Ints
    probabilities: Floats


def system_of(
    world: World, time_limit: int | None, budgets: Sequence[Budget] = (), idle: Idle = None
) -> System:
    """An action that the table does not list is not allowed."""
    table = world.table
    is_final = ~table.is_listed.any(axis=1, keepdims=True)
    return _restarting(
        world,
        _moves_of(table),
        np.asarray(table.start),
        time_limit,
        fields={"state": table.states},
        cost=_costs_of(table),
        allowed=table.is_listed | is_final,
        budgets=budgets,
        idle=idle,
    )


def rationed_system(world: World, time_limit: int | None, rule: Rationing, limited: bool) -> System:
    """The product with the held action, and if it is `limited` by one, with the bucket's level.

    A restart empties the bucket, so its level does not move independently of the system. That is
    why the level is a field here, and the system keeps its budget itself.
    """
    table = world.table
    is_partial = table.is_listed.any(axis=1) & ~table.is_listed.all(axis=1)
    if is_partial.any():
        raise ValueError(
            "a TokenBucket may take any action in the place of another, but P does not list them "
            f"all for the state {table.states[is_partial.argmax()]}"
        )
    bucket = rule.bucket
    fields = rule.fields | {"state": table.states}
    if not limited:
        del fields[bucket.field]
    size = States(fields).size
    n_held = table.n_actions if rule.holds else 1

    # A *context* is a level and a held action. The axes are the context and the action.
    levels, held = np.divmod(np.arange(size // table.size), n_held)
    held += rule.first_held
    prices = rule.prices(held)
    next_held = np.arange(table.n_actions) % n_held + np.zeros_like(prices)
    next_contexts = [(next_held, 1.0)]
    if limited:
        next_contexts = [
            (
                n_held * next_level(levels[:, None], prices, amount, bucket.capacity).clip(0)
                + next_held,
                p,
            )
            for amount, p in refills_of(bucket, applies=True)
        ]

    inner = _moves_of(table)
    _check_transitions(levels.size * inner.pairs.size * len(next_contexts))
    pairs = np.add.outer(np.arange(levels.size) * table.is_listed.size, inner.pairs).ravel()
    parts = []
    for contexts, probability in next_contexts:
        successors = contexts[:, inner.pairs % table.n_actions] * table.size + inner.successors
        successors[:, inner.successors == END] = END
        probabilities = np.tile(probability * inner.probabilities, levels.size)
        parts.append((pairs, successors.ravel(), probabilities))

    is_affordable = prices <= (levels[:, None] if limited else math.inf)
    system = _restarting(
        world,
        _Moves(*map(np.concatenate, zip(*parts, strict=True))),
        np.pad(np.asarray(table.start), (0, size - table.size)),
        time_limit,
        fields=fields,
        cost=np.tile(_costs_of(table), (levels.size, 1)),
        allowed=is_affordable.repeat(table.size, axis=0),
        budgets=[Budget(rule.rate, spends=(prices // bucket.unit).repeat(table.size, axis=0))],
        idle=held.repeat(table.size) if rule.holds else rule.first_held,
    )
    system._keeps_budgets = limited
    return system


def _moves_of(table: Table) -> _Moves:
    """An action that is not listed ends the episode. Nothing can take it."""
    unlisted = np.flatnonzero(~table.is_listed)
    successors = np.where(table.terminates, END, table.successors)
    return _Moves(
        pairs=np.append(table.pairs, unlisted),
        successors=np.append(successors, np.full(unlisted.size, END)),
        probabilities=np.append(table.probabilities, np.ones(unlisted.size)),
    )


def _costs_of(table: Table) -> Floats:
    rewards = np.bincount(table.pairs, table.probabilities * table.rewards, table.is_listed.size)
    return np.reshape(0.0 - rewards, table.is_listed.shape)


def _restarting(
    world: World, moves: _Moves, start: Floats, time_limit: int | None, **description: Any
) -> System:
    from scipy import sparse

    size = start.size
    n_actions = len(world.actions)
    ends = moves.successors == END
    starts = np.flatnonzero(start)
    _check_transitions(moves.pairs.size + np.unique(moves.pairs[ends]).size * starts.size)
    entries = moves.pairs, np.where(ends, size, moves.successors)
    ending = sparse.csr_array((moves.probabilities, entries), (size * n_actions, size + 1))
    restarting = ending @ sparse.vstack([sparse.eye_array(size), start[None]], "csr")

    states = States(description["fields"])
    system = System(
        transition=[restarting[action::n_actions] for action in range(n_actions)],
        start={states[index]: start[index] for index in starts.tolist()},
        actions=world.actions,
        capped=(),
        **description,
    )
    system._map = world.map
    if world.table.terminates.any():
        effective = effective_actions(system.allowed, system.fallbacks)
        ending = ending[(np.arange(size)[:, None] * n_actions + effective).ravel()]
        system._episodes = Episodes(Rows(ending.indptr, ending.indices, ending.data), time_limit)
    return system


def _check_transitions(count: int) -> None:
    if count > MAX_TRANSITIONS:
        raise ValueError(
            f"with its restarts and any bucket, the table has {count:,} transitions; the limit is "
            f"{MAX_TRANSITIONS:,}"
        )
