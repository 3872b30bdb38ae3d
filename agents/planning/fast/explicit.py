"""Linear solvers for a large MDP of any shape, whose matrices are written out."""

import numpy as np

from token_envs.arrays import Actions, Floats

from ..markov.bellman import one_hot
from ..markov.elimination.factors import Factors
from ..markov.elimination.gth import Ordering
from ..markov.elimination.minimum_degree import MinimumDegree
from ..markov.linear_solver import DirectSolver, exit_rate_of, poisson_solution
from ..markov.matrices import without_loops
from ..markov.sparse_mdp import SparseMdp
from ..methods.solvers import Orderings
from .krylov import residuals
from .krylov.gauss_seidel import PreconditionedSystem
from .krylov.race import Race, Record
from .newton import FAR_REGULARISATION

SETTLED = 1e-13
CHEAP_ELIMINATION = 1e8  # multiplications
FINEST = 1e-8  # Krylov steps are asked for no more. The next Newton step does the rest


class SharedOrderingSolver(DirectSolver):
    """Elimination in one order that suits every policy, so that only the numbers are redone.

    Args:
        ordering: Of the graph of all allowed actions.
    """

    def __init__(self, mdp: SparseMdp, ordering: Ordering) -> None:
        super().__init__(mdp)
        self._ordering = ordering
        # The graph lists each state's entries action after action.
        n_actions = len(mdp.choices)
        lengths = np.diff(mdp.matrix.indptr).reshape(n_actions, -1)
        rows = np.arange(lengths.size, dtype=np.int32).reshape(lengths.shape)
        self._entry_rows = np.repeat(rows.T.ravel(), lengths.T.ravel())
        self._probabilities = mdp.any_action.data

    @classmethod
    def within(cls, mdp: SparseMdp, allowance: float) -> "SharedOrderingSolver | None":
        """The solver, unless one elimination would cost more than `allowance`."""
        ordering = MinimumDegree(mdp.any_action).within(allowance)
        return None if ordering is None else cls(mdp, ordering)

    @classmethod
    def among(cls, mdp: SparseMdp, orderings: Orderings) -> "SharedOrderingSolver | None":
        """The solver, if elimination is cheap. Its order is kept in `orderings` for other MDPs."""
        graph = mdp.any_action
        pattern = graph.indptr.tobytes(), graph.indices.tobytes()
        if pattern not in orderings:
            orderings[pattern] = MinimumDegree(graph).within(CHEAP_ELIMINATION)
        ordering = orderings[pattern]
        return None if ordering is None else cls(mdp, ordering)

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        """See `LinearSolver`."""
        return residuals.changes(self.mdp, values)

    def factorise(self, policy: Actions, regularisation: float) -> Factors:
        """The factors of I − (1 − ε) P."""
        weights = one_hot(policy, len(self.choices)) * (1 - regularisation)
        flows = self._probabilities * weights.take(self._entry_rows)
        exits = np.full(self.mdp.size, exit_rate_of(self.mdp, regularisation))
        return self._ordering.factorise(flows, exits)

    @np.errstate(all="ignore")
    def long_run(self, policy: Actions) -> Floats | None:
        """A policy's share of time in each state, from the factors of its last Newton step.

        Each transposed solve runs the chain for 1/ε slots. None if three leave it unsettled.
        """
        factors = self.factors_of(policy, FAR_REGULARISATION)
        occupancy = self.mdp.start.ravel()
        for _ in range(3):
            earlier = occupancy
            occupancy = factors.solve(occupancy, trans="T")
            occupancy /= occupancy.sum()
            if abs(occupancy - earlier).sum() < SETTLED:
                return occupancy.reshape(self.mdp.shape)
        return None


class RacingSolver:
    """A `LinearSolver` that takes Krylov steps, unless elimination proves the cheaper."""

    forcing_term = 0.01

    def __init__(self, mdp: SparseMdp) -> None:
        self.mdp = mdp
        self.choices = mdp.choices
        self.parts = mdp.parts
        self._record = Record()
        self._failures = 0
        self._has_tried_sharing = False
        self._shared: SharedOrderingSolver | None = None

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        """See `LinearSolver`."""
        return residuals.changes(self.mdp, values)

    def newton_step(
        self, policy: Actions, residual: Floats, regularisation: float, accuracy: float
    ) -> Floats | None:
        """See `LinearSolver`."""
        if self._shared is not None:
            return self._shared.newton_step(policy, residual, regularisation, accuracy)

        flows = without_loops(self.mdp.chain(policy))
        flows.sort_indices()
        flows.data *= 1 - regularisation
        exit_rate = exit_rate_of(self.mdp, regularisation)
        exits = np.full(self.mdp.size, exit_rate)
        race = Race(flows, self._record)
        if race.ordering is None:
            system = PreconditionedSystem(flows, exits, parts=self.parts)
            right_side = residual.ravel()
            right_side = right_side - self.parts.spread(
                self.parts.sum(right_side) / self.parts.sizes
            )
            step = race.iterate(system, right_side, max(accuracy, FINEST))
            if step is not None:
                return step.reshape(residual.shape)

        if race.ordering is None:  # each failure makes a dear elimination look better
            self._failures += 1
            race.try_ordering(max(race.allowance, 1000 * flows.nnz, 1e8) * 8**self._failures)
        if race.ordering is None:
            return None
        if not self._has_tried_sharing:
            self._has_tried_sharing = True
            self._shared = SharedOrderingSolver.within(self.mdp, 3 * race.ordering.cost)
        factors = race.ordering.factorise(flows.data, exits)
        return poisson_solution(factors, exit_rate, self.parts, residual)
