"""The fast path: linear systems solved on the few states to which the age falls back.

Order the system's states by falling age. A transition to a greater age then points at a state
already done, so one sweep gives every value from the values of the *anchors*: the states that
can be entered without the age growing, which are the reset age and the cap. The sweep is the
matrix M of the chain watched at its anchors, and BiCGSTAB solves I − M on those alone. Any
order gives right answers; a good one gives few anchors.

With `Lumped` as the preconditioner, the number of sweeps hardly grows with the buckets.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from token_envs.arrays import Bools, Floats

from . import sweep_kernels as kernels
from .chains import classes
from .direct import Direct
from .lumping import Lumped
from .mdp import Mdp

MAX_KRYLOV_STEPS = 80
RESTARTS = 6
MAX_SETTLING = 60

PATIENCE = 8  # failures before LU takes over
MAX_LU_STATES = 500_000


class Sweeps(Direct):
    """The operations of `Direct`, which takes over if BiCGSTAB keeps failing."""

    def __init__(self, mdp: Mdp) -> None:
        super().__init__(mdp)
        rows, (states, levels) = mdp.transitions, mdp.shape
        self.order = np.argsort(-mdp.model.system.ages, kind="stable")
        self.anchors, slots = np.unique(rows.indices[mdp.back_edges], return_inverse=True)
        factors = kernels.Factors.of(mdp)
        # The anchors' old values live in extra rows below those that a sweep writes.
        sources = factors.sources.copy()
        sources[mdp.back_edges] = states + slots
        # Plain tuples reach a kernel faster than named ones.
        self.explicit, self.factors = tuple(factors), tuple(factors._replace(sources=sources))
        self.work = np.zeros((states + self.anchors.size, levels))
        self._lumped: tuple[Bools, Lumped] | None = None
        self._failures = 0

    def expectations(self, values: Floats) -> Floats:
        return kernels.expectations(self.explicit, values)

    def correction(
        self, policy: Bools, residual: Floats, leak: float, accuracy: float
    ) -> Floats | None:
        if self._failures >= PATIENCE and policy.size <= MAX_LU_STATES:
            return super().correction(policy, residual, leak, accuracy)
        states, levels = policy.shape
        fixed = self.factors, self.order, self.anchors, policy, 1 - leak
        nothing = np.zeros((1, levels))

        # The gain rides along as the mean of x, which is otherwise free.
        def apply(x: Floats, stage: Floats = nothing) -> Floats:
            return kernels.backward(*fixed, stage, x, self.work)

        everywhere = np.ones((self.anchors.size, levels))
        # The more levels, the more the lumped drift matters, and the sooner it goes stale.
        stale = np.clip(150, 0.02 * levels, 0.3 * levels)
        if not self._lumped or np.count_nonzero(self._lumped[0] != policy) > stale:
            self._lumped = policy, self._lump(policy.astype(np.float64), everywhere, leak)
        x = _krylov(
            apply, self._lumped[1].values, -apply(np.zeros(everywhere.size), residual), accuracy
        )
        if x is None:
            self._lumped, self._failures = None, self._failures + 1
            return None
        apply(x, residual)
        return self.work[:states]

    def long_run(self, policy: Floats) -> Floats:
        starts, targets = kernels.edges(self.explicit, policy)
        graph = sparse.csr_array((np.ones(targets.size), targets, starts), (policy.size,) * 2)
        labels, recurrent, _ = classes(graph, self.mdp.start.ravel() > 0)
        del graph, targets
        if np.ptp(labels[recurrent]) > 0:
            return super().long_run(policy)
        inside = recurrent.reshape(policy.shape)[self.anchors].astype(np.float64)
        even = inside.ravel() / inside.sum()

        # The transpose of the system in `correction`, kept to the one recurrent class.
        def apply(y: Floats) -> Floats:
            visits, returns = self._carry(policy, y)
            return np.asarray(y - returns.ravel() + even * visits.sum())

        y = _krylov(apply, self._lump(policy, inside, 0.0).masses, even, 1e-11)
        if y is None:
            return super().long_run(policy)
        shares = self._carry(policy, y)[0].clip(0)
        return np.asarray(shares / shares.sum())

    def _carry(self, policy: Floats, mass: Floats) -> tuple[Floats, Floats]:
        """From mass on the anchors: the visits until it falls back, and where it then lands."""
        self.work[:] = 0
        self.work[self.anchors] = mass.reshape(self.anchors.size, -1)
        kernels.forward(self.factors, self.order, policy, self.work)
        return self.work[: len(policy)], self.work[len(policy) :]

    def _lump(self, policy: Floats, inside: Floats, leak: float) -> Lumped:
        # The lumped drift is a small difference of flows, so it needs the anchors' true weights.
        mass = inside * (self.mdp.model.system.start[self.anchors, None] + 1e-6)
        for step in range(MAX_SETTLING):
            visits, landed = self._carry(policy, mass)
            if np.abs(landed.sum(axis=1) - mass.sum(axis=1)).sum() < 0.003 * mass.sum():
                break
            if step + 1 < MAX_SETTLING:  # damped, in case the chain is periodic
                mass = 0.8 * landed + 0.2 * mass
        return Lumped(self.mdp, policy, visits, mass, inside, leak)


def _krylov(
    apply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    accuracy: float,
) -> Floats | None:
    """Solve apply(x) = right, or return None."""
    shape, goal = (right.size, right.size), accuracy * np.linalg.norm(right)
    matrix, inverse = (LinearOperator(shape, f, dtype=np.float64) for f in (apply, precondition))
    # SciPy's checks around each product cost as much as a small sweep.
    matrix.matvec, inverse.matvec = apply, precondition
    x, residual = np.zeros(right.size), right
    with np.errstate(all="ignore"):
        # BiCGSTAB tracks its residual by a recurrence that can drift, so the true one decides.
        for _ in range(RESTARTS):
            size = np.linalg.norm(residual)
            if size > 0:  # scaled, since SciPy's tests for a breakdown are absolute
                limits: dict[str, Any] = {"rtol": goal / size, "maxiter": MAX_KRYLOV_STEPS}
                x += size * bicgstab(matrix, residual / size, M=inverse, **limits)[0]
            residual = right - apply(x)
            error = np.linalg.norm(residual)
            if error <= 3 * goal or error <= min(
                1e-14 * np.linalg.norm(x), 1e-5 * np.linalg.norm(right)
            ):
                return x
            if not error < size / 3:
                break
    return None
