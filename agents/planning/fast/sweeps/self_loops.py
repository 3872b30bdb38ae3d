"""Solve exactly for the time that the system stays in one state while the bucket moves on.

At the age cap, or while a source keeps its value, that can be thousands of slots, of which a sweep
would otherwise cover one. Each such state has a small chain on the levels. Its LU is laid out as a
list of *steps* `x[target] += weight × x[origin]`, followed by a scaling.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from token_envs.arrays import Array, Floats, Ints

from ....support.deadlines import check_deadline
from ...markov.elimination.factors import checked_lu
from ...markov.mdp import Mdp

NO_CHAIN = -1
LEVELS_AT_ONCE = 100_000  # an LU cannot be interrupted


class Loops(NamedTuple):
    """The factorised chains. States that act alike share one."""

    chains: Ints  # by system state
    bounds: Ints  # each chain's slice of the steps
    targets: Array
    origins: Array
    weights: Floats
    scales: Floats  # by chain and level


class _Steps(NamedTuple):
    counts: Ints  # by chain
    targets: Array
    origins: Array
    weights: Floats
    scales: Floats


def solved_loops(
    mdp: Mdp, stays: Floats, probabilities: Array, exits: Array, accuracy: float
) -> Loops | None:
    """The loops of a policy, or None if LU falls short.

    `stays` is by system state and action. `exits` holds a further chance of leaving, by system
    state and level or as a single column.
    """
    n_states, n_levels = mdp.shape
    by_state = probabilities.swapaxes(0, 1)
    chains = np.full(n_states, NO_CHAIN)
    numbers: dict[bytes, int] = {}
    examples: list[int] = []
    for state in np.flatnonzero(stays.any(axis=1)).tolist():
        key = b"".join(table[state].tobytes() for table in (stays, mdp.patterns, by_state, exits))
        if key not in numbers:
            numbers[key] = len(examples)
            examples.append(state)
        chains[state] = numbers[key]

    nothing = np.zeros(0, np.uint32)
    batches = [
        _Steps(np.zeros(1, np.int64), nothing, nothing, np.zeros(0), np.zeros((0, n_levels)))
    ]
    if not examples:
        return Loops(chains, *batches[0])
    batch_size = max(LEVELS_AT_ONCE // n_levels, 1)
    for first in range(0, len(examples), batch_size):
        check_deadline()
        states = np.array(examples[first : first + batch_size])
        steps = _factorise(mdp, states, stays[states], by_state[states], exits[states], accuracy)
        if steps is None:
            return None
        batches.append(steps)
    counts, *arrays = map(np.concatenate, zip(*batches, strict=True))
    return Loops(chains, counts.cumsum(), *arrays)


def _factorise(
    mdp: Mdp, states: Ints, stays: Floats, probabilities: Array, exits: Floats, accuracy: float
) -> _Steps | None:
    """The chains of some states, side by side in one matrix."""
    n_levels = mdp.shape[1]
    size = states.size * n_levels
    patterns = mdp.patterns[states]
    taken = probabilities * (1 - exits[:, None])
    all_exits = exits + (taken * (1 - stays[:, :, None])).sum(axis=1)

    # The axes are the state, the action, the refill outcome and the level.
    flows = (taken * stays[:, :, None])[:, :, None] * mdp.refills[patterns, None, :, None]
    rows = np.broadcast_to(np.arange(size).reshape(-1, 1, 1, n_levels), flows.shape)
    columns = rows[..., :1] + mdp.moves[patterns]
    is_kept = (flows > 0) & (rows != columns)
    matrix = sparse.csr_array((flows[is_kept], (rows[is_kept], columns[is_kept])), (size, size))
    factors = checked_lu(matrix, all_exits.ravel(), accuracy)
    if factors is None:
        return None

    # Forward substitution by L, and then back substitution by U.
    lower = factors.L.tocoo()
    upper = factors.U.tocoo()
    pivots = factors.U.diagonal()
    places = np.argsort(factors.perm_c)
    targets = places[np.concatenate([lower.row, upper.row[::-1]])]
    origins = places[np.concatenate([lower.col, upper.col[::-1]])]
    weights = -np.concatenate([lower.data, (upper.data / pivots[upper.col])[::-1]])
    steps = np.flatnonzero((targets != origins) & (weights != 0))
    steps = steps[np.argsort(targets[steps] // n_levels, kind="stable")]
    return _Steps(
        counts=np.bincount(targets[steps] // n_levels, minlength=states.size),
        targets=(targets[steps] % n_levels).astype(np.uint32),
        origins=(origins[steps] % n_levels).astype(np.uint32),
        weights=weights[steps],
        scales=1 / pivots[factors.perm_c].reshape(-1, n_levels),
    )
