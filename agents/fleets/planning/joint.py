"""A small fleet as one MDP, whose transitions are never multiplied out unless they must be.

Under a set of senders the transition matrix is the Kronecker product of the sensors' own, so it is
applied one axis at a time. Sets that agree on the first sensors share that much of the work.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from token_envs.arrays import Actions, Array, Floats, Ints
from token_envs.fleets.model import Fleet

from ...planning.errors import SolverError
from ...planning.markov.gmres import Operator, gmres
from ...planning.markov.graphs import Parts
from ...planning.markov.matrices import Matrix, blocks_of, csr, stacked
from ...planning.markov.mdp import MAX_TRANSITIONS
from ...planning.markov.sparse_mdp import SparseMdp
from ...policies.fleets.subsets import AT_ANY_SIZE, Subsets
from ...support.deadlines import check_deadline
from .arms import Arm

MAX_RESTARTS = 20


class JointMdp:
    """The product of the arms, whose actions are the sets of senders.

    It is its own `LinearSolver`.

    Attributes:
        weights: Each sensor's share in the fleet's cost.
        size: The number of joint states.
        actions: The number of sets.
    """

    forcing_term = 1e-3

    def __init__(self, fleet: Fleet) -> None:
        layout = fleet.layout
        self.fleet = fleet
        self.subsets = Subsets(layout)
        arm_of_kind = [Arm.of(model) for model in fleet.kinds]
        self.arms = [arm_of_kind[kind] for kind in layout.sensors]
        self.weights = layout.weights[layout.sensors] / layout.sensors.size
        self.size = self.subsets.size
        self.actions = len(self.subsets.members)
        self.shape = (self.size, 1)  # the planner's last axis is for bucket levels
        self.parts = Parts([self.size])
        self.choices = self.subsets.choices[..., None]
        self.start = reduce(np.kron, [arm.start for arm in self.arms])

    @cached_property
    def cost(self) -> Floats:
        """The cost of each state and set."""
        cost = np.zeros((self.actions, *self.subsets.sizes))
        for number, members in enumerate(self.subsets.members):
            for sensor, arm in enumerate(self.arms):
                check_deadline()
                own_cost = self.weights[sensor] * arm.cost[int(members[sensor])]
                cost[number] += self.subsets.along(sensor, own_cost)
        return cost.reshape(self.actions, -1).T

    @cached_property
    def explicit(self) -> SparseMdp:
        """The same MDP with its transitions multiplied out."""
        factors_by_set = []
        n_transitions = 0
        for members in self.subsets.members:
            factors = [arm.matrices[int(members[i])] for i, arm in enumerate(self.arms)]
            factors_by_set.append(factors)
            n_transitions += math.prod(factor.nnz for factor in factors)
        if n_transitions > MAX_TRANSITIONS:
            raise SolverError(
                f"this fleet mixes too slowly, or falls into separate parts, and has over "
                f"{MAX_TRANSITIONS:,} transitions. {AT_ANY_SIZE}"
            )
        blocks = [block for factors in factors_by_set for block in _kronecker_blocks(factors)]
        return SparseMdp(stacked(blocks), self.choices, self.start.reshape(self.shape), self.parts)

    def expectations(
        self, values: Floats, sets: Ints, sensor: int = 0
    ) -> Iterator[tuple[int, Floats]]:
        """Each of `sets` with its Ph. The sensors before `sensor` have been applied already."""
        if sensor == len(self.arms):
            yield int(sets[0]), values.ravel()
            return
        for matrix, agreeing in self._split(sets, sensor):
            # The axis that is done goes last, which brings the next one to the front.
            moved = (matrix @ values.reshape(matrix.shape[1], -1)).T.copy()
            yield from self.expectations(moved, agreeing, sensor + 1)

    def expectation_under(self, probabilities: Array) -> Operator:
        """The map h → Ph of a policy, given its probabilities by set and state."""
        used_sets = np.flatnonzero(probabilities.any(axis=1))

        def expectation(values: Floats) -> Floats:
            total = np.zeros(self.size)
            for number, expected in self.expectations(values, used_sets):
                total += probabilities[number] * expected
            return total

        return expectation

    def next_distribution(
        self, distribution: Floats, probabilities: Array, sets: Ints, sensor: int = 0
    ) -> Floats:
        """μP, for a policy that uses only `sets`, with its probabilities by set and state."""
        if sensor == len(self.arms):
            return np.asarray(distribution * probabilities[sets[0]])
        parts = []
        for matrix, agreeing in self._split(sets, sensor):
            others_moved = self.next_distribution(distribution, probabilities, agreeing, sensor + 1)
            parts.append(matrix.T @ others_moved.reshape(-1, matrix.shape[0]).T)
        return np.ravel(reduce(np.add, parts))

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        """Ph − h for each set, and the size of the terms behind it. See `LinearSolver`."""
        relative = values.sum(axis=0).ravel()
        relative -= np.median(relative)
        all_sets = np.arange(self.actions)
        changes = np.empty((self.actions, self.size))
        sizes = np.empty((self.actions, self.size))
        for number, expected in self.expectations(relative, all_sets):
            changes[number] = expected - relative
        for number, expected in self.expectations(abs(relative), all_sets):
            sizes[number] = len(self.arms) * expected + abs(relative)
        return changes[..., None], sizes[..., None]

    def newton_step(
        self, policy: Actions, residual: Floats, regularisation: float, accuracy: float
    ) -> Floats | None:
        """Solve a policy's Poisson equation. See `LinearSolver`."""
        is_chosen = policy.ravel() == np.arange(self.actions)[:, None]
        expectation = self.expectation_under(is_chosen)

        def poisson(values: Floats) -> Floats:
            return np.asarray(values - (1 - regularisation) * expectation(values) + values.mean())

        step = restarted_gmres(poisson, residual.ravel() - residual.mean(), accuracy)
        return None if step is None else step[:, None]

    def _split(self, sets: Ints, sensor: int) -> Iterator[tuple[sparse.csr_array, Ints]]:
        """Each matrix of one sensor, with those of `sets` that use it, if any do."""
        check_deadline()
        for sends, matrix in enumerate(self.arms[sensor].matrices):
            agreeing = sets[self.subsets.members[sets, sensor] == sends]
            if agreeing.size:
                yield matrix, agreeing


def _kronecker_blocks(factors: list[Matrix]) -> Iterator[Matrix]:
    """The rows of a Kronecker product, in blocks between which the deadline is minded."""
    first, *others = factors
    rest = stacked(list(_kronecker_blocks(others))) if others else sparse.eye_array(1, format="csr")
    for rows in blocks_of(first.indptr.astype(np.int64) * rest.nnz):
        block = sparse.kron(first[rows], rest, format="csr")
        block.eliminate_zeros()  # SciPy stores a small dense factor whole
        yield csr(block.data, block.indices, block.indptr, block.shape[1])


def restarted_gmres(apply: Operator, right_side: Floats, accuracy: float) -> Floats | None:
    """GMRES, restarted for as long as that helps. None if it falls short of `accuracy`."""
    solution = np.zeros(right_side.size)
    residual = right_side
    norm = float(np.linalg.norm(residual))
    goal = accuracy * norm
    for _ in range(MAX_RESTARTS):
        step, next_norm = gmres(apply, np.asarray, residual, goal)
        solution += step
        if next_norm <= goal:
            return solution
        if not next_norm < 0.9 * norm:
            break
        residual = right_side - apply(solution)
        norm = next_norm
    return None
