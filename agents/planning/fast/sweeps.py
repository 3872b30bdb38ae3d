"""The fast algebra: linear systems solved on the few states to which the age falls back.

Order the system's states by falling age. A transition to a greater age then points at a state
already done, so one sweep gives every value from the values of the *anchors*: the states that
can be entered without the age growing, such as the reset age. The sweep is the matrix M of the
chain watched at its anchors, and GMRES solves I − M on those alone. Any order gives right
answers; a good one gives few anchors.

With `Lumped` as the preconditioner, the number of sweeps hardly grows with the buckets.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from token_envs.arrays import Actions, Bools, Floats, Ints

from ...support.threads import side_by_side
from ..markov.elimination import origins_of
from ..markov.mdp import Mdp
from . import sweep_kernels as kernels
from .gmres import gmres
from .loops import solved_loops
from .lumping import Lumped

MAX_SETTLING = 60
# Slots. In a chain that takes longer to settle, a small residual does not mean a small error.
TOO_SLOW = 1e8
WORTH_THREADS = 500_000  # states
OWN_SLOTS = 4, 5  # of `spare`, for idling and the rest. Those before are scratch space


class Need(NamedTuple):
    """How right the shares of time must be.

    Attributes:
        accuracy: Relative, in the linear system.
        stakes: By state, what a share is worth. The errors, weighted by these, must be well within
            what is promised of a cost, plus `tolerance`.
    """

    accuracy: float
    stakes: Floats
    tolerance: float = 0.0


class Sweeps:
    """A `LinearSolver` for a model with buckets.

    Attributes:
        work: A row for each system state, then the anchors' old values, then zeros.
        stays: By system state and action, the chance of staying that `Loops` takes care of.
    """

    def __init__(self, mdp: Mdp) -> None:
        self.mdp, self.choices, self.starts = mdp, mdp.choices, np.zeros(1, np.int64)
        rows, (states, levels), ages = mdp.transitions, mdp.shape, mdp.model.system.ages
        self.order = np.argsort(-ages, kind="stable")
        owners, successors = origins_of(rows), rows.indices.astype(np.int64)
        origins = owners // mdp.actions
        # With one bucket, steps are cheap and ties are common. With more, loops do not pay.
        single = len(mdp.model.buckets) == 1
        self.roughness, loop = 1e-5 if single else 0.005, (successors == origins) & single
        self.stays: Any = np.bincount(owners, rows.data * loop, mdp.cost.size).reshape(states, -1)
        back = (ages[successors] <= ages[origins]) & ~loop
        self.anchors = np.union1d(successors[back], self.order[-1:])
        if mdp.restart:
            self.anchors = np.union1d(self.anchors, np.flatnonzero(mdp.model.system.start))
        self.work = np.zeros((states + self.anchors.size + 1, levels))
        sources = np.where(back, states + self.anchors.searchsorted(successors), successors)
        sources[loop] = len(self.work) - 1
        bounds, rest = rows.indptr.astype(np.int64), (rows.data, mdp.patterns, mdp.refills)
        slots, leads = self._shared(bounds, sources, np.bincount(owners, ~back) == 0)
        self._spare = np.zeros((slots.max() + 1, levels))
        self._plain_rows = bounds, successors, *rest
        self._rows = bounds, sources, *rest, slots, leads, self._spare
        self._moves = _as_shifts(mdp.moves.reshape(-1, levels))
        self._lumped: tuple[Actions, Lumped] | None = None

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        change, size = np.zeros(self.choices.shape), np.zeros(self.choices.shape)

        def fill(states: Ints) -> None:
            kernels.changes(self._plain_rows, self._moves, states, values, change, size)

        large = self.mdp.size >= WORTH_THREADS
        side_by_side(fill, np.array_split(self.order, 8 if large else 1), worth_it=large)
        if restart := self.mdp.restart:
            home = values[..., 0] @ self.mdp.model.system.start
            step = restart * ((home[0] - values[0]) + (home[1] - values[1]))
            change += step
            size += abs(step) + restart * abs(home[0])
        return change, size

    def newton_step(
        self, policy: Actions, residual: Floats, leak: float, accuracy: float
    ) -> Floats | None:
        (states, levels), work, chances = policy.shape, self.work, self.mdp.chances(policy, bool)
        if (solved := solved_loops(self.mdp, self.stays, chances, leak, 1e-3)) is None:
            return None
        loops = tuple(solved)
        everywhere = np.ones((self.anchors.size, levels))
        # The more levels, the more the lumped drift matters, and the sooner it goes stale.
        stale, old = np.clip(150, 0.02 * levels, 0.3 * levels), self._lumped
        if (
            not old
            or old[1].leak > 1000 * max(leak + self.mdp.restart, 1e-9)
            or np.count_nonzero(old[0] != policy) > stale
        ):
            self._lumped = old = (
                policy,
                self._lump(chances.astype(np.float64), loops, everywhere, leak),
            )
        fixed = self._rows, self._moves, loops, self.order, policy, 1 - leak
        work[-1], self._spare[:3] = 0, 0

        def fall(x: Floats, stage: Any = None) -> Floats:
            """How far a sweep lowers the anchors. The gain rides along as their mean."""
            work[states:-1], gain = x.reshape(-1, levels), x.sum() / x.size
            kernels.backward(*fixed, np.full((1, levels), -gain) if stage is None else stage, work)
            fallen = work.take(self.anchors, axis=0).ravel()
            return np.subtract(x, fallen, out=fallen)

        right = -fall(np.zeros(everywhere.size), residual)
        size = np.linalg.norm(right)
        x, error = gmres(fall, old[1].values, right, accuracy * size)
        if not error <= max(accuracy, 1e-3) * size:
            self._lumped = None
            return None
        fall(x, residual - x.sum() / x.size)
        return work[:states]

    def graph(self, policy: Floats) -> Any:
        """Where a policy's chain can go."""
        if not kernels.deferred.compiled:
            return self.mdp.chain(policy)
        starts, seen = np.zeros(self.mdp.size + 1, np.int32), np.full(self.mdp.size, -1, np.int32)
        # Pages of this upper bound that are never written are never given memory.
        targets = np.empty(self.mdp.transitions.nnz * self.mdp.moves[0, 0].size, np.int32)
        kernels.edges(self._plain_rows, self.mdp.moves, policy, starts, targets, seen)
        ones = np.broadcast_to(1.0, starts[-1])
        return sparse.csr_array((ones, targets[: starts[-1]], starts), (self.mdp.size,) * 2)

    def stationary(self, policy: Floats, inside: Bools, need: Need) -> Floats | None:
        """The share of time in each state of one closed class, or None if `need` is not met."""
        weights = inside[self.anchors].astype(np.float64)
        solved = solved_loops(self.mdp, self.stays, policy, ~inside, 1e-10)
        if solved is None or not weights.any():
            return None
        loops, even = tuple(solved), weights.ravel() / weights.sum()
        spread = even.reshape(weights.shape).copy()
        spread[:, 0] -= self.mdp.restart * self.mdp.model.system.start[self.anchors]

        # The transpose of the system in `correction`, kept to the one class.
        def apply(y: Floats) -> Floats:
            visits, returns = self._carry(policy, loops, y)
            return np.asarray(y - returns.ravel() + spread.ravel() * visits.sum())

        lumped = self._lump(policy, loops, weights, 0.0)
        if lumped.settling_time() > TOO_SLOW:
            return None
        y, residual, goal = np.zeros(even.size), even, need.accuracy * np.linalg.norm(even)
        for _ in range(4):
            y += gmres(apply, lumped.masses, residual, goal / 2)[0]
            residual = even - apply(y)
            shares = self.work[: len(self.order)].clip(0)
            errors = abs(self._carry(policy, loops, lumped.masses(residual))[0])
            error, total = (float((x * need.stakes).sum()) for x in (errors, shares))
            allowed = need.tolerance + max(min(2e-8 * total, 2e-7), 1e-9 * total)
            size = np.linalg.norm(residual)
            if size <= goal and error <= allowed:
                return np.asarray(shares / shares.sum())
            goal = min(goal, 0.3 * size * allowed / error) if error > allowed else goal
            if not goal > 1e-16 * np.linalg.norm(even):
                break
        return None

    def _carry(self, policy: Floats, loops: Any, mass: Floats) -> tuple[Floats, Floats]:
        """From mass on the anchors: the visits until it falls back, and where it then lands."""
        self.work[:], self._spare[:3] = 0, 0
        self.work[self.anchors] = mass.reshape(self.anchors.size, -1)
        kernels.forward(self._rows, self._moves, loops, self.order, policy, self.work)
        return self.work[: len(self.order)], self.work[len(self.order) : -1]

    def _lump(self, policy: Floats, loops: Any, inside: Floats, leak: float) -> Lumped:
        # The lumped drift is a small difference of flows, so it needs the anchors' true weights.
        mass = inside * (self.mdp.model.system.start[self.anchors, None] + 1e-6)
        for step in range(MAX_SETTLING):
            visits, landed = self._carry(policy, loops, mass)
            weights = landed.sum(axis=1) * mass.sum() / max(landed.sum(), 1e-300)
            if np.abs(weights - mass.sum(axis=1)).sum() < 0.003 * mass.sum():
                break
            if step + 1 < MAX_SETTLING:  # damped, in case the chain is periodic
                mass = 0.8 * landed + 0.2 * mass
        return Lumped(self.mdp, policy, visits, mass, inside, leak + self.mdp.restart)

    def _shared(self, bounds: Ints, sources: Ints, resets: Bools) -> tuple[Ints, Bools]:
        """Rows that reset alike share one slot for their expected value, which the first fills."""
        kinds, count = dict[Any, list[int]](), self.mdp.actions
        slots = np.where(np.arange(resets.size) % count == 0, *OWN_SLOTS)
        leads = np.ones(resets.size, np.bool_)
        rows = (count * self.order[:, None] + np.arange(count)).ravel()
        for row in rows[resets[rows]].tolist():
            entries = slice(bounds[row], bounds[row + 1])
            data = sources[entries].tobytes(), self.mdp.transitions.data[entries].tobytes()
            kinds.setdefault((row % count, self.mdp.patterns[row // count], *data), []).append(row)
        for slot, alike in enumerate((k for k in kinds.values() if k[1:]), OWN_SLOTS[-1] + 1):
            slots[alike], leads[alike[1:]] = slot, False
        return slots, leads


def _as_shifts(moves: Any) -> tuple[Any, ...]:
    """Each move's usual shift, and the odd levels that go elsewhere.

    Those come as each move's slice of them, the levels, where they go, and zeros among ones.
    """
    shifts = moves - np.arange(moves.shape[1])
    offsets = np.sort(shifts)[:, moves.shape[1] // 2].copy()
    usual = shifts == offsets[:, None]
    owners, levels = np.nonzero(~usual)
    bounds = np.searchsorted(owners, np.arange(len(moves) + 1))
    return offsets, bounds, levels.astype(np.uint32), moves[owners, levels], 1.0 * usual
