"""The `LinearSolver` that sweeps along the age."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions, Floats, Ints

from ....support.deadlines import check_deadline
from ....support.threads import MAX_THREADS, side_by_side
from ...markov.bellman import one_hot
from ...markov.compiling import STEPS_PER_CALL, run_in_slices
from ...markov.gmres import gmres
from ...markov.graphs import Parts
from ...markov.matrices import Matrix, csr
from ...markov.mdp import Mdp
from ...markov.sparse_mdp import add_restart
from . import kernels
from .anchors import compiled_gmres
from .lumping import LEAST_EXIT, LevelChain, Lumped
from .self_loops import Loops, solved_loops
from .tables import PADDED_ROWS, SweepTables

WORTH_THREADS = 500_000  # states
ROUGH = 1e-3  # a solve that falls short is still of use at this accuracy
# The anchors' weights have settled when a sweep moves less than this share of their mass.
SETTLED = 0.003
MAX_SETTLING = 60  # sweeps
# A preconditioner is stale once about so many actions have changed. The more levels, the more its
# drift matters, so the number is kept within these shares of the levels.
STALE_ACTIONS = 150
STALE_SHARES = (0.02, 0.3)


class Carried(NamedTuple):
    """Where mass on the anchors goes until it falls back. Both are views of the work array."""

    visits: Floats  # by state
    landed: Floats  # by anchor and level


class Sweeps:
    """A `LinearSolver` for a model with buckets."""

    def __init__(self, mdp: Mdp) -> None:
        self.mdp = mdp
        self.choices = mdp.choices
        self.parts = Parts([mdp.size])
        # With one bucket, steps are cheap and ties are common.
        self.forcing_term = 1e-5 if mdp.level_axes == 1 else 0.005
        self.tables = tables = SweepTables(mdp)
        self._arrays = tuple(tables.work_rows), tuple(tables.moves), tuple(tables.slots)
        self._anchor_weights = mdp.model.system.start[tables.anchors]
        self._lumped: Lumped | None = None
        self._lumped_policy = np.zeros(0, np.uint8)

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        """See `LinearSolver`."""
        tables = self.tables
        change = np.empty(self.choices.shape)
        size = np.empty(self.choices.shape)

        def fill(states: Ints) -> None:
            kernels.changes(tuple(tables.rows), tuple(tables.moves), states, values, change, size)

        if self.mdp.size < WORTH_THREADS:
            fill(tables.order)
        else:
            for states in np.array_split(tables.order, self._n_edges // (4 * STEPS_PER_CALL) + 1):
                check_deadline()
                side_by_side(fill, np.array_split(states, MAX_THREADS), worth_it=True)
        if self.mdp.restart:
            add_restart(self.mdp.restart, self.mdp.start, values, change, size)
        return change, size

    def newton_step(
        self, policy: Actions, residual: Floats, regularisation: float, accuracy: float
    ) -> Floats | None:
        """See `LinearSolver`. The unknowns are the anchors' values, whose mean is the gain."""
        tables = self.tables
        n_states, n_levels = policy.shape
        is_taken = one_hot(policy, self.mdp.n_actions)
        exits = np.full((n_states, 1), regularisation)
        loops = solved_loops(self.mdp, tables.stays, is_taken, exits, ROUGH)
        if loops is None:
            return None
        lumped = self._preconditioner(policy, loops, regularisation)

        self.tables.work[-1] = 0
        self.tables.slots.scratch[:PADDED_ROWS] = 0
        fixed = *self._arrays, tuple(loops), tables.order, policy, 1 - regularisation
        sweep = partial(kernels.backward, *fixed)
        old_values = tables.work[n_states:-1].reshape(-1)
        minus_gain = np.empty((1, n_levels))

        def fall(x: Floats, costs: Floats) -> Floats:
            """How far a sweep with these costs lowers the anchors' values x."""
            old_values[:] = x
            sweep(costs, tables.work)
            return x - tables.work.take(tables.anchors, axis=0).ravel()

        def poisson(x: Floats) -> Floats:
            minus_gain.fill(-np.add.reduce(x) / x.size)
            return fall(x, minus_gain)

        right_side = -fall(np.zeros(old_values.size), residual)
        with np.errstate(over="ignore"):
            norm = float(np.linalg.norm(right_side))
        if lumped.gth_arrays is None:
            x, error = gmres(poisson, lumped.values, right_side, accuracy * norm)
        else:
            system = fixed, tables.anchors, tables.work, lumped, right_side
            x, error = compiled_gmres(*system, accuracy * norm, STEPS_PER_CALL // self._n_edges + 1)
        if not error <= max(accuracy, ROUGH) * norm:
            self._lumped = None
            return None
        fall(x, residual - x.mean())
        return tables.work[:n_states]

    def graph(self, probabilities: Floats) -> Matrix:
        """Where a policy's chain can go."""
        mdp = self.mdp
        bounds = np.zeros(mdp.size + 1, np.int32)
        # Pages of this upper bound that are never written are never given memory.
        targets = np.empty(self._n_edges, np.int32)
        last_origins = np.full(mdp.size, -1, np.int32)
        model = tuple(self.tables.rows), mdp.moves, mdp.refills, probabilities
        run_in_slices(kernels.edges, mdp.shape[0], *model, bounds, targets, last_origins)
        n_edges = bounds[-1]
        return csr(np.broadcast_to(1.0, n_edges), targets[:n_edges], bounds, mdp.size)

    def carry(self, probabilities: Floats, loops: Loops, mass: Floats) -> Carried:
        """Follow some mass from the anchors until it falls back to them."""
        tables = self.tables
        check_deadline()
        tables.work[:] = 0
        tables.slots.scratch[:PADDED_ROWS] = 0
        tables.work[tables.anchors] = mass.reshape(tables.anchors.size, -1)
        kernels.forward(*self._arrays, tuple(loops), tables.order, probabilities, tables.work)
        n_states = tables.order.size
        return Carried(tables.work[:n_states], tables.work[n_states:-1])

    def lump(
        self, probabilities: Floats, loops: Loops, inside: Floats, regularisation: float
    ) -> Lumped:
        """The preconditioner for a policy, on the anchors and levels that are `inside`."""
        # The lumped drift is a small difference of flows, so it needs the anchors' true weights.
        # Those of the last policy are nearly right already.
        mass = inside * (self._anchor_weights[:, None] + 1e-6)
        for sweeps in range(1, MAX_SETTLING + 1):
            visits, landed = self.carry(probabilities, loops, mass)
            before = mass.sum(axis=1)
            after = landed.sum(axis=1)
            after *= before.sum() / max(after.sum(), 1e-300)
            if abs(after - before).sum() < SETTLED * before.sum() or sweeps == MAX_SETTLING:
                break
            mass = 0.8 * landed + 0.2 * mass  # damped, in case the chain is periodic
        self._anchor_weights = before / (before.sum() or 1.0)
        exit_rate = regularisation + self.mdp.restart
        return Lumped(self._levels, probabilities, visits, mass, inside, exit_rate)

    def _preconditioner(self, policy: Actions, loops: Loops, regularisation: float) -> Lumped:
        """The last one, unless the policy or the regularisation has changed too much since."""
        n_levels = policy.shape[1]
        if self._lumped is not None:
            least, most = STALE_SHARES
            allowed_changes = min(max(STALE_ACTIONS, least * n_levels), most * n_levels)
            is_similar = np.count_nonzero(policy != self._lumped_policy) <= allowed_changes
            exit_rate = max(regularisation + self.mdp.restart, LEAST_EXIT)
            if is_similar and self._lumped.exit_rate <= 1000 * exit_rate:
                return self._lumped

        self._lumped = None  # its memory is needed
        everywhere = np.ones((self.tables.anchors.size, n_levels))
        self._lumped = self.lump(self.mdp.probabilities(policy), loops, everywhere, regularisation)
        self._lumped_policy = policy
        return self._lumped

    @cached_property
    def _levels(self) -> LevelChain:
        return LevelChain(self.mdp)

    @property
    def _n_edges(self) -> int:
        """At most, under all actions."""
        return int(self.mdp.transitions.nnz * self.mdp.moves[0, 0].size)
