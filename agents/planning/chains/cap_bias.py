"""The cap bias: what a policy would cost in addition with no cap, if it acted there as at the cap.

Let μ be its occupancy of the states at a cap, Q its transitions among them, and R the part of Q
that would raise the field. The moments of the excess that `growth.py` needs are then

    Mⱼ = (μ + M₁ + … + Mⱼ₋₁) R (I − Q)⁻¹       for a polynomial, and
    G = r μ R (I − Q − (r − 1) R)⁻¹            for a geometric cost.

For a linear cost with R = Q, the bias is ∇c · μ Q (I − Q)⁻¹ 1. It is infinite if an inverse is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from token_envs.arrays import Bools, Floats, Ints
from token_envs.caps import Cap

from ..dispatcher import solvers
from ..markov.graphs import leads_to, reachable
from ..markov.matrices import Matrix, scaled_rows, submatrix
from .chain import Chain, visits_in_passing, visits_within
from .growth import Growth, growth_of, rise_shares

DENSE = 150  # states at a cap, up to which a dense solve is the quickest
ACCURACY = 1e-9


class CapBias(NamedTuple):
    """What one cap hides, per slot.

    Attributes:
        amounts: The further cost, and then each budget's further spend. NaN means unknown.
        is_for_ever: Whether the policy can end up at the cap, and never leave.
        cost_there: The part of the average cost that falls in the slots at the cap.
    """

    cap: Cap
    amounts: Floats
    is_for_ever: bool = False
    cost_there: float = 0.0


def cap_biases(chain: Chain, state_occupancy: Floats) -> list[CapBias]:
    """One for each of the system's caps."""
    return [_bias_at(chain, state_occupancy, cap) for cap in chain.model.system._caps]


def _bias_at(chain: Chain, state_occupancy: Floats, cap: Cap) -> CapBias:
    system = chain.model.system
    tables = (system.cost, *system.spends)
    pairs, positions = chain.pairs_in(cap.states)
    occupancy = state_occupancy[pairs]
    if not occupancy.any():
        return CapBias(cap, np.zeros(len(tables)))

    stay = _Stay(chain, cap, pairs, occupancy)
    positions = positions[stay.is_met]
    probabilities = chain.probabilities.reshape(chain.mdp.n_actions, -1)[:, stay.pairs].T
    shares = _by_pair(rise_shares(system, cap), positions, probabilities)
    amounts = []
    for table in tables:
        if _is_level(table, cap) and table is not system.cost:
            amounts.append(0.0)
            continue
        growth = growth_of(system, table, cap)
        if shares is None or not growth.is_known[positions][probabilities > 0].all():
            amounts.append(math.nan)
        else:
            amounts.append(_further(stay, shares, growth, positions, probabilities))
    costs = (system.cost[cap.states[positions]] * probabilities).sum(axis=1)
    return CapBias(cap, np.array(amounts), bool(stay.is_shut_in.any()), stay.occupancy @ costs)


def _is_level(amounts: Floats, cap: Cap) -> bool:
    depths = range(1, min(cap.n_depths, 3))
    return all((amounts[cap.states] == amounts[cap.twins(depth)]).all() for depth in depths)


def _by_pair(shares: Floats | None, positions: Ints, probabilities: Floats) -> Floats | None:
    """Each pair's share of rises, if that is the same for all the actions that it takes."""
    if shares is None:
        return None
    highest = np.where(probabilities > 0, shares[positions], 0).max(axis=1)
    lowest = np.where(probabilities > 0, shares[positions], 1).min(axis=1)
    return highest if (highest - lowest <= ACCURACY).all() else None


def _further(
    stay: "_Stay", shares: Floats, growth: Growth, positions: Ints, probabilities: Floats
) -> float:
    """The moments of the excess, each times its coefficient."""
    terms = list(
        zip(stay.moments(shares, len(growth.differences), 1.0), growth.differences, strict=True)
    )
    if growth.rises.any():
        terms += zip(stay.moments(shares, 1, growth.ratio), [growth.rises], strict=True)
    total = float(stay.occupancy @ (growth.shortfall[positions] * probabilities).sum(axis=1))
    for moment, coefficients in terms:
        by_pair = (coefficients[positions] * probabilities).sum(axis=1)
        is_charged = by_pair != 0
        if np.isinf(moment[is_charged]).any():
            return math.inf
        total += float(moment[is_charged] @ by_pair[is_charged])
    return total


class _Stay:
    """A chain's stays at one cap, on the pairs there that it meets.

    Attributes:
        is_met: Of all the pairs at the cap, those.
        is_shut_in: Of those, the ones from which it never leaves the cap.
    """

    def __init__(self, chain: Chain, cap: Cap, pairs: Ints, occupancy: Floats) -> None:
        self.chain = chain
        rows = chain.rows_from(cap.states)
        is_outside = np.ones(rows.shape[1])
        is_outside[pairs] = 0
        exits = rows @ is_outside + chain.mdp.restart
        flows = rows[:, pairs]

        self.is_met: Bools = occupancy > 0
        if (flows @ ~self.is_met)[self.is_met].any():  # an occupancy was lost to rounding
            self.is_met = reachable(flows, self.is_met)
        met = np.flatnonzero(self.is_met)
        self.pairs = pairs[met]
        self.occupancy = occupancy[met]
        self.exits = exits[met]
        self.flows = flows if met.size == pairs.size else submatrix(flows, met, met)

        self._inverse = self._dense_inverse()
        self.is_shut_in = np.zeros(met.size, np.bool_)
        if self._inverse is None and chain.horizon is None:
            self.is_shut_in = ~leads_to(self.flows, self.exits > 0)

    def moments(self, shares: Floats, count: int, ratio: float) -> list[Floats]:
        """M₁ and so on; or with a `ratio` other than 1, G."""
        if self.chain.horizon is not None and count:
            return self._within_horizon(shares, count, ratio, self.chain.horizon)
        moments: list[Floats] = []
        for _ in range(count):
            lower = np.nan_to_num(self.occupancy + sum(moments), posinf=1.0)
            source = self.flows.T @ (ratio * shares * lower)
            if ratio == 1:
                moments.append(self._visits(source))
            else:
                moments.append(_total_of_powers(source, self._grown(shares, ratio)))
        return moments

    def _grown(self, shares: Floats, ratio: float) -> Matrix:
        """Q + (r − 1) R."""
        return scaled_rows(self.flows, 1 + (ratio - 1) * shares)

    def _dense_inverse(self) -> Floats | None:
        """(I − Q)⁻¹, if it is small and rounding has not spoilt it."""
        if self.pairs.size > DENSE:
            return None
        try:
            inverse = np.linalg.inv(np.eye(self.pairs.size) - self.flows.toarray())
        except np.linalg.LinAlgError:
            return None
        return inverse if abs(inverse @ self.exits - 1).max() <= ACCURACY else None

    def _visits(self, source: Floats) -> Floats:
        """source (I − Q)⁻¹."""
        if self._inverse is not None:
            return np.asarray(source @ self._inverse)
        visits = np.where(self.is_shut_in & source[self.is_shut_in].any(), np.inf, 0.0)
        leaving = np.flatnonzero(~self.is_shut_in)
        if leaving.size:
            exits = self.exits + self.flows @ self.is_shut_in
            flows = submatrix(self.flows, leaving, leaving)
            visits[leaving] = solvers.chain_solver().visits(flows, exits[leaving], source[leaving])
        return visits

    def _within_horizon(
        self, shares: Floats, count: int, ratio: float, horizon: int
    ) -> list[Floats]:
        """The same recursions slot by slot, as further states beside the chain's own."""
        matrix = self.chain.matrix
        rises = scaled_rows(self.flows, ratio * shares)
        from_chain = sparse.eye_array(matrix.shape[0], format="csr")[:, self.pairs] @ rises
        blocks = [[matrix, *[from_chain] * count]]
        for j in range(count):
            blocks.append(
                [*[None] * (j + 1), self._grown(shares, ratio), *[rises] * (count - j - 1)]
            )
        start = np.append(self.chain.start, np.zeros(count * self.pairs.size))
        count_visits = visits_in_passing if self.chain.table.counts(horizon) else visits_within
        with np.errstate(over="ignore"):
            visits = count_visits(sparse.block_array(blocks, format="csr"), start, horizon)
        return np.split(visits[matrix.shape[0] :] / horizon, count)


def _total_of_powers(source: Floats, matrix: Matrix) -> Floats:
    """source (I + B + B² + …). That converges just if (I − B) x = 1 has a positive solution."""
    try:
        factors = splu(sparse.csc_array(sparse.eye_array(source.size) - matrix))
    except RuntimeError:  # it is singular
        return np.full(source.size, np.inf)
    totals = factors.solve(np.ones(source.size))
    if not ((totals > 0) & (totals < 1e13)).all():
        return np.full(source.size, np.inf)
    return np.asarray(factors.solve(source, "T"))
