"""Solve exactly for the time that the system stays in one state while the buckets move on.

At the age cap, or while a source keeps its value, that can be thousands of slots, of which a
sweep would otherwise cover one. Each such state has a small chain on the levels. Its LU is laid
out as a list of steps `x[target] += weight * x[origin]`, followed by a scaling.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from token_envs.arrays import Floats, Ints

from ..markov.elimination import checked_lu
from ..markov.mdp import Mdp


class Loops(NamedTuple):
    blocks: Ints  # for each system state, its chain, or -1; states that act alike share one
    bounds: Ints  # each chain's slice of the steps
    targets: Any
    origins: Any
    weights: Floats
    scales: Floats


def solved_loops(mdp: Mdp, stays: Floats, chances: Any, leak: Any, accuracy: float) -> Loops | None:
    """`stays` is by system state and action, and `leak` may be by state. None if LU falls short."""
    policy = chances.swapaxes(0, 1)
    blocks, kinds, levels = np.full(len(stays), -1), dict[bytes, int](), mdp.shape[1]
    leak = np.broadcast_to(leak, (len(stays), levels if np.ndim(leak) else 1))
    for state in np.flatnonzero(stays.any(axis=1)).tolist():
        key = b"".join(table[state].tobytes() for table in (stays, mdp.patterns, policy, leak))
        blocks[state] = kinds.setdefault(key, len(kinds))
    if not kinds:
        nothing = np.zeros(0, np.uint32)
        return Loops(blocks, np.zeros(1, np.int64), nothing, nothing, np.zeros(0), np.zeros((0, 0)))

    states, size = np.unique(blocks, return_index=True)[1][-len(kinds) :], len(kinds) * levels
    taken = policy[states] * (1 - leak[states, None])
    exits = leak[states] + (taken * (1 - stays[states, :, None])).sum(axis=1)
    refills = mdp.refills[mdp.patterns[states], None, :, None]
    flows = (taken * stays[states, :, None])[:, :, None] * refills
    rows = np.broadcast_to(np.arange(size).reshape(-1, 1, 1, levels), flows.shape)
    columns = rows[..., :1] + mdp.moves[mdp.patterns[states]]
    kept = (flows > 0) & (rows != columns)
    moving = sparse.csr_array((flows[kept], (rows[kept], columns[kept])), (size, size))
    if (factors := checked_lu(moving, exits.ravel(), accuracy)) is None:
        return None

    lower, upper, place = factors.L.tocoo(), factors.U.tocoo(), np.argsort(factors.perm_c)
    pivots = factors.U.diagonal()
    targets = place[np.concatenate([lower.row, upper.row[::-1]])]
    origins = place[np.concatenate([lower.col, upper.col[::-1]])]
    weights = -np.concatenate([lower.data, (upper.data / pivots[upper.col])[::-1]])
    steps = np.flatnonzero((targets != origins) & (weights != 0))
    steps = steps[np.argsort(targets[steps] // levels, kind="stable")]
    return Loops(
        blocks,
        np.searchsorted(targets[steps] // levels, np.arange(len(kinds) + 1)),
        (targets[steps] % levels).astype(np.uint32),
        (origins[steps] % levels).astype(np.uint32),
        weights[steps],
        1 / pivots[factors.perm_c].reshape(-1, levels),
    )
