"""A small fleet as one MDP, whose transitions are never multiplied out unless they must be.

Under a set of senders the transition matrix is the Kronecker product of the sensors' own, so it is
applied one axis at a time. Sets that agree on the first sensors share that much of the work.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from token_envs.arrays import Actions, Floats, Ints
from token_envs.fleets.model import Fleet

from ...policies.subsets import ADVICE, Subsets
from ...support.limits import SolverError
from ..algebra.gmres import Operator, gmres
from ..algebra.mdp import MAX_TRANSITIONS
from ..watch import check
from .arms import Arm

RESTARTS = 20


class Joint:
    """It has what `search` needs of an `Mdp`, and is its own `Algebra`."""

    starts, roughness = np.zeros(1, np.int64), 1e-3

    def __init__(self, fleet: Fleet) -> None:
        self.subsets = Subsets(layout := fleet.layout)
        kinds = [Arm.of(kind) for kind in fleet.kinds]
        self.arms = [kinds[kind] for kind in layout.sensors]
        self.shares = layout.weights[layout.sensors] / layout.sensors.size
        self.size, self.actions = self.subsets.size, len(self.subsets.members)
        self.shape, self.choices = (self.size, 1), self.subsets.choices[..., None]
        self.start = reduce(np.kron, [arm.start for arm in self.arms])

    @cached_property
    def cost(self) -> Floats:
        """By state and set."""
        cost = np.zeros((self.actions, *self.subsets.sizes))
        for table, members in zip(cost, self.subsets.members, strict=True):
            for i, (arm, sends) in enumerate(zip(self.arms, members, strict=True)):
                table += self.subsets.along(i, self.shares[i] * arm.cost[int(sends)])
        return cost.reshape(self.actions, -1).T

    @cached_property
    def matrix(self) -> Any:
        """All transitions, in one block of rows for each set."""
        blocks = [
            [arm.matrices[int(sends)] for arm, sends in zip(self.arms, members, strict=True)]
            for members in self.subsets.members
        ]
        if sum(math.prod(part.nnz for part in parts) for parts in blocks) > MAX_TRANSITIONS:
            raise SolverError(
                f"this fleet mixes too slowly, or falls into separate parts, and has over "
                f"{MAX_TRANSITIONS:,} transitions. {ADVICE}"
            )
        products = [reduce(lambda a, b: sparse.kron(a, b, "csr"), parts) for parts in blocks]
        return sparse.csr_array(sparse.vstack(products, "csr"))

    def expected(self, values: Floats, sets: Ints, axis: int = 0) -> Iterator[tuple[int, Floats]]:
        """Each of `sets`, with the next state's expected value under it."""
        if axis == len(self.arms):
            yield int(sets[0]), values.ravel()
            return
        check()
        for sends, matrix in enumerate(self.arms[axis].matrices):
            if (agreeing := sets[self.subsets.members[sets, axis] == sends]).size:
                # The axis that is done goes last, which brings the next one to the front.
                moved = (matrix @ values.reshape(matrix.shape[1], -1)).T.copy()
                yield from self.expected(moved, agreeing, axis + 1)

    def pushed(self, shares: Floats, chances: Any, sets: Ints, axis: int = 0) -> Floats:
        """Where `shares` of time go in one slot, if each of `sets` sends with its `chances`."""
        if axis == len(self.arms):
            return np.asarray(shares * chances[sets[0]])
        check()
        total: Any = 0
        for sends, matrix in enumerate(self.arms[axis].matrices):
            if (agreeing := sets[self.subsets.members[sets, axis] == sends]).size:
                later = self.pushed(shares, chances, agreeing, axis + 1)
                total = total + matrix.T @ later.reshape(-1, matrix.shape[0]).T
        return np.ravel(total)

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        now, everything = values.sum(axis=0).ravel(), np.arange(self.actions)
        now -= np.median(now)
        changes, sizes = np.empty((2, self.actions, self.size))
        for number, later in self.expected(now, everything):
            changes[number] = later - now
        for number, later in self.expected(abs(now), everything):
            sizes[number] = len(self.arms) * later + abs(now)
        return changes[..., None], sizes[..., None]

    def correction(
        self, policy: Actions, residual: Floats, leak: float, accuracy: float
    ) -> Floats | None:
        step = self.backwards(policy.ravel() == np.arange(self.actions)[:, None])
        right = residual.ravel() - residual.mean()
        found = solved(lambda x: x - (1 - leak) * step(x) + x.mean(), right, accuracy)
        return None if found is None else found[:, None]

    def backwards(self, chances: Any) -> Operator:
        """The next state's expected value, under a policy's chances by set and state."""
        used = np.flatnonzero(chances.any(axis=1))
        return lambda x: np.asarray(sum(chances[n] * later for n, later in self.expected(x, used)))


def solved(apply: Operator, right: Floats, accuracy: float) -> Floats | None:
    """GMRES, restarted for as long as it gains. None if it falls short."""
    found, rest = np.zeros(right.size), right
    goal = accuracy * (size := float(np.linalg.norm(right)))
    for _ in range(RESTARTS):
        change, left = gmres(apply, np.asarray, rest, goal)
        found += change
        if left <= goal:
            return found
        if not left < 0.9 * size:
            break
        rest, size = right - apply(found), left
    return None
