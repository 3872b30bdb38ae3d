"""A policy's Poisson equation, g + h = c + Ph, and its solution by elimination.

The equation is singular, and has no solution with one gain g if the policy has several recurrent
classes. So it is *regularised*: P is multiplied by 1 − ε, as by a slight discount. The solution is
then a correction to h, which looks about 1/ε slots ahead, and repeating it removes the bias.
"""

from typing import Protocol

import numpy as np

from token_envs.arrays import Actions, Bools, Floats

from .elimination.factors import Factors, factorise
from .graphs import Parts
from .sparse_mdp import SparseMdp

# A step of this accuracy is as good as an exact one, since the next one mends its error.
STEP_ACCURACY = 1e-4


class LinearSolver(Protocol):
    """What policy iteration needs of an MDP, whether or not its matrices are written out.

    Attributes:
        choices: By action and state, whether it is allowed.
        parts: Blocks of states that never meet.
        forcing_term: The relative accuracy that is worth asking of a first Newton step.
    """

    choices: Bools
    parts: Parts
    forcing_term: float

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        """Σ P(s' | s, a) (h(s') − h(s)), and the same with absolute values, by action and state.

        The values are double-double. Differences are taken first, which keeps a small change exact
        beside large values.
        """

    def newton_step(
        self, policy: Actions, residual: Floats, regularisation: float, accuracy: float
    ) -> Floats | None:
        """Solve (I − (1 − ε) P) x + g = residual for x, with any constant g in each part.

        `accuracy` is relative, and None means that it was not reached.
        """


class DirectSolver:
    """A `LinearSolver` that uses elimination, and keeps its last factors."""

    forcing_term = 0.0

    def __init__(self, mdp: SparseMdp) -> None:
        self.mdp = mdp
        self.choices = mdp.choices
        self.parts = mdp.parts
        self._factors: dict[tuple[bytes, float], Factors] = {}

    def changes(self, values: Floats) -> tuple[Floats, Floats]:
        """See `LinearSolver`."""
        return self.mdp.changes(values)

    def newton_step(
        self, policy: Actions, residual: Floats, regularisation: float, accuracy: float
    ) -> Floats | None:
        """See `LinearSolver`."""
        exit_rate = exit_rate_of(self.mdp, regularisation)
        factors = self.factors_of(policy, regularisation)
        return poisson_solution(factors, exit_rate, self.parts, residual)

    def factors_of(self, policy: Actions, regularisation: float) -> Factors:
        """`factorise`, unless it was the last to be done."""
        key = policy.tobytes(), regularisation
        if key not in self._factors:
            self._factors = {key: self.factorise(policy, regularisation)}
        return self._factors[key]

    def factorise(self, policy: Actions, regularisation: float) -> Factors:
        """The factors of I − (1 − ε) P."""
        flows = self.mdp.chain(policy)
        flows.data *= 1 - regularisation
        exits = np.full(self.mdp.size, exit_rate_of(self.mdp, regularisation))
        return factorise(flows, exits, STEP_ACCURACY)


def exit_rate_of(mdp: SparseMdp, regularisation: float) -> float:
    """1 − (1 − ε) γ. A restart adds the same to every state, so the gain takes it up."""
    return regularisation + mdp.restart * (1 - regularisation)


def poisson_solution(factors: Factors, exit_rate: float, parts: Parts, residual: Floats) -> Floats:
    """A Newton step from its factors.

    A solution is swamped by the constant g / `exit_rate` until the gain g is known and taken out.
    """
    right_side = residual.ravel()
    for _ in range(1 if exit_rate >= 1e-12 else 2):
        gains = exit_rate * parts.min(factors.solve(right_side))
        right_side = right_side - parts.spread(gains)
    return factors.solve(right_side).reshape(residual.shape)
