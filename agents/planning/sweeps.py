"""The fast path: linear systems solved on the few states to which the age falls back.

Order the system's states by falling age. A transition to a greater age then points at a state
already done, so one sweep gives every value from the values of the *anchors*: the states that
can be entered without the age growing, which are the reset age and the cap. The sweep is the
matrix M of the chain watched at its anchors, and BiCGSTAB solves I − M on those alone. Any
order gives right answers; a good one gives few anchors.

What makes I − M hard is the slow random walk of the buckets. The preconditioner lumps the
system's states together, which leaves a small chain on the levels, and solves that by LU. The
number of sweeps then hardly grows with the buckets.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from token_envs.arrays import Bools, Floats

from . import sweep_kernels as kernels
from .chains import classes
from .direct import Direct
from .mdp import Mdp

MAX_KRYLOV_STEPS = 300
MAX_LUMPED_WORK = 3e8  # levels times the levels across the grid, a proxy for the size of the LU


class Sweeps(Direct):
    """The operations of `Direct`, which takes over whenever BiCGSTAB fails."""

    def __init__(self, mdp: Mdp) -> None:
        super().__init__(mdp)
        rows, (states, levels) = mdp.transitions, mdp.shape
        ages, back = mdp.ages, mdp.back_edges
        self.order = np.argsort(-ages, kind="stable")
        self.anchors, slots = np.unique(rows.indices[back], return_inverse=True)
        self.explicit = kernels.Factors(
            rows.indptr.astype(np.int64),
            rows.indices.astype(np.int64),
            rows.data,
            mdp.patterns,
            mdp.moves,
            mdp.chances,
        )
        # The anchors' old values live in extra rows below those that a sweep writes.
        sources = self.explicit.sources.copy()
        sources[back] = states + slots
        self.factors = self.explicit._replace(sources=sources)
        self.work = np.zeros((states + self.anchors.size, levels))
        self.nothing = np.zeros((1, levels))

    def expectations(self, values: Floats) -> Floats:
        return kernels.expectations(self.explicit, values)

    def correction(self, policy: Bools, residual: Floats, leak: float, accuracy: float) -> Floats:
        def sweep(old: Any, stage: Floats) -> Floats:
            self.work[len(policy) :] = np.reshape(old, (-1, policy.shape[1]))
            kernels.backward(self.factors, self.order, policy, 1 - leak, stage, self.work)
            return self.work[self.anchors].ravel()

        # The gain rides along as the mean of x, which is otherwise free.
        def apply(x: Floats) -> Floats:
            return x - sweep(x, self.nothing - x.mean())

        everywhere = np.ones((self.anchors.size, policy.shape[1]))
        lumped = self._lump(policy.astype(np.float64), everywhere, leak)
        x = _krylov(apply, lumped.values, sweep(0 * everywhere, residual), accuracy)
        if x is None:
            return super().correction(policy, residual, leak, accuracy)
        sweep(x, residual - x.mean())
        return self.work[: len(policy)]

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

    def _lump(self, policy: Floats, inside: Floats, leak: float) -> "Lumped":
        # The lumped drift is a small difference of flows, so it needs the anchors' true weights.
        mass = inside * (self.mdp.model.system.start[self.anchors, None] + 1e-6)
        for _ in range(1):
            mass = self._carry(policy, mass)[1] + 1e-6 * inside
        visits = self._carry(policy, mass)[0]
        return Lumped(self.mdp, policy, visits, mass, inside, leak)


class Lumped:
    """The chain on the levels alone, with the system's states weighted by their visits."""

    def __init__(
        self, mdp: Mdp, policy: Floats, visits: Floats, mass: Floats, inside: Floats, leak: float
    ) -> None:
        self.mass, self.even = mass, inside / inside.sum()
        levels, here = mdp.shape[1], np.arange(mdp.shape[1])
        flows = np.zeros((len(mdp.chances), 2, levels))
        for pattern in range(len(flows)):
            members = (mdp.patterns == pattern).astype(np.float64)
            updates = np.einsum("s,sl,sl->l", members, visits, policy)
            flows[pattern] = np.einsum("s,sl->l", members, visits) - updates, updates
        time = flows.sum(axis=(0, 1))
        self.pivot = int(time.argmax())
        moving = flows[:, :, None] * mdp.chances[:, None, :, None] * (mdp.moves != here)
        kept = moving > 0
        diagonal = moving.sum(axis=(0, 1, 2)) + max(leak, 1e-13) * time + (time == 0)
        data = np.concatenate([-moving[kept], diagonal, time])
        rows = np.concatenate([np.broadcast_to(here, kept.shape)[kept], here, here])
        columns = np.concatenate([mdp.moves[kept], here, np.full(levels, self.pivot)])
        matrix = sparse.csc_array((data, (rows, columns)), (levels, levels))
        self.factor = splu(matrix, **LU)

    def values(self, residual: Floats) -> Floats:
        fine = residual.reshape(self.mass.shape)
        coarse = self.factor.solve((self.mass * fine).sum(axis=0))
        guess = (fine + coarse).ravel()
        return np.asarray(guess + (coarse[self.pivot] - guess.mean()))

    def masses(self, residual: Floats) -> Floats:
        """The transpose of `values`."""
        total = residual.sum()
        fine = residual.reshape(self.mass.shape) - total * self.even
        right = fine.sum(axis=0)
        right[self.pivot] += total
        return np.ravel(fine + self.mass * self.factor.solve(right, trans="T"))

LU = {}
STATS = []

def _krylov(
    apply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    accuracy: float,
) -> Floats | None:
    """Solve apply(x) = right, or return None."""
    scale, shape = float(np.linalg.norm(right)) or 1.0, (right.size, right.size)
    n=[0]
    with np.errstate(all="ignore"):
        x, _ = bicgstab(
            LinearOperator(shape, apply, dtype=np.float64),
            right / scale,  # SciPy's tests for a breakdown are absolute
            M=LinearOperator(shape, precondition, dtype=np.float64),
            rtol=accuracy,
            maxiter=MAX_KRYLOV_STEPS,
            callback=lambda _: n.__setitem__(0,n[0]+1)
        )
        # The solver tracks its residual by a recurrence, which can drift from the truth.
        error = np.linalg.norm(apply(x) - right / scale)
    STATS.append((right.size,n[0],float(error)))
    return x * scale if error <= max(10 * accuracy, 1e-14 * np.linalg.norm(x)) else None
