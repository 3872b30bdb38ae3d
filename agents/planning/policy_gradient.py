"""The exact gradient of a policy's long-run average cost J, in its action probabilities.

This is the policy gradient theorem (Sutton et al., 2000), with a second term for a chain that has
several closed classes (after Schweitzer, 1968). Moving probability to action a in state s changes J
at the rate

    μ(s) [c(s, a) − g(s) + Pₐh(s) − h(s)]  +  n(s) [Pₐg(s) − g(s)].

μ is the long-run share of time, and n the expected number of visits to a transient state. g is the
average cost from each state, and h the total cost above g.

J can jump at a policy that never takes some action: any chance of it, however small, may move the
chain to another closed class in the end. There is no gradient in such an action.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from token_envs.actions import IDLE
from token_envs.arrays import Bools, Floats

from ..support.threads import serial_blas
from .fast.long_run import IteratingChainSolver, transient_factors
from .markov.graphs import closed_components, leads_to, reachable, strong_components
from .markov.matrices import Indices, Matrix, origins_of, submatrix
from .markov.mdp import Mdp
from .policy_values import class_means, is_most_visited

ROUNDING = 1e-15  # of a sum, relative to the sizes of its terms
ACCURACY = 1e-5  # of an entry, relative to its own size and the range of the costs


class _Potential(NamedTuple):
    """A function of the state, with the size of the terms that were summed to get it."""

    values: Floats
    sizes: Floats


class _Evaluation(NamedTuple):
    """By state: μ, n, g and h. Both g and the costs count from `reference_gain`."""

    shares: Floats
    visits: Floats
    reference_gain: float
    gain: _Potential
    bias: _Potential


class PolicyGradient:
    """Gives the gradient for any policy of one MDP."""

    def __init__(self, mdp: Mdp) -> None:
        self._mdp = mdp
        self._start = mdp.start.ravel()

    @serial_blas()
    def __call__(self, probabilities: Floats) -> Floats:
        """The gradient, by action and state as the policy is. A masked action counts as idling.

        An entry is NaN if there is no derivative, or if rounding would decide its value.
        """
        mdp = self._mdp
        chain = mdp.chain(probabilities)
        labels = strong_components(chain)
        is_closed = closed_components(chain, labels)[labels] & self._can_be_reached
        found = self._evaluate(chain, mdp.costs_under(probabilities).ravel(), labels, is_closed)

        costs = np.repeat(mdp.cost.T, mdp.shape[1], axis=1) - found.reference_gain
        bias_change, bias_rounding = self._expected_change(found.bias)
        gain_change, gain_rounding = self._expected_change(found.gain)
        advantages = costs - found.gain.values + bias_change
        gradient = _weighted(found.shares, advantages) + _weighted(found.visits, gain_change)

        error = _weighted(found.shares, bias_rounding) + _weighted(found.visits, gain_rounding)
        cost_range = np.ptp(mdp.cost) or abs(mdp.cost).max()
        is_lost = ~(error <= ACCURACY * (abs(gradient) + cost_range))
        is_never_taken = probabilities.reshape(gradient.shape) == 0
        may_jump = is_never_taken & self._opens_unstable_class(chain, labels, is_closed)
        gradient[is_lost | may_jump] = np.nan

        gradient = gradient.reshape(probabilities.shape)
        return np.where(mdp.choices, gradient, gradient[IDLE])

    def _evaluate(
        self, chain: Matrix, costs: Floats, labels: Indices, is_closed: Bools
    ) -> _Evaluation:
        """Each closed class has a home state, where h is 0. The rest is one linear system."""
        stationary = IteratingChainSolver().long_run(chain, is_closed / is_closed.sum())
        gains = class_means(costs, stationary, labels)
        is_home = is_closed & is_most_visited(stationary, labels)
        away = np.flatnonzero(self._can_be_reached & ~is_home)
        exits = chain @ is_home.astype(np.float64)
        factors = None
        if away.size:
            factors = transient_factors(submatrix(chain, away, away), exits[away])

        def until_home(by_state: Floats, trans: str = "N") -> Floats:
            """The expected total until a home state; or transposed, the visits from a start."""
            totals = np.zeros(by_state.size)
            if factors is not None and by_state[away].any():
                totals[away] = factors.solve(by_state[away], trans)
            return totals

        # A chain with one closed class needs no n, since g is the same everywhere.
        visits = np.zeros(costs.size)
        endings = is_home.astype(np.float64)  # the probability of ending in each home's class
        if is_home.sum() > 1:
            visits = until_home(self._start, "T")
            endings *= self._start + visits @ chain
            visits[is_closed] = 0
        # μ is the stationary distribution of each class, times the probability of ending in it.
        masses = np.bincount(labels, stationary)
        absorption = np.bincount(labels, endings)
        scales = np.divide(absorption, masses, out=np.zeros(masses.size), where=masses > 0)

        reference_gain = float(gains[endings.argmax()])
        home_gains = (gains - reference_gain) * is_home
        gain = home_gains + until_home(chain @ home_gains)
        gain_sizes = abs(home_gains) + until_home(chain @ abs(home_gains))
        excess = costs - reference_gain - gain
        return _Evaluation(
            shares=stationary * scales[labels],
            visits=visits,
            reference_gain=reference_gain,
            gain=_Potential(gain, gain_sizes),
            bias=_Potential(until_home(excess), until_home(abs(costs) + abs(gains))),
        )

    def _expected_change(self, potential: _Potential) -> tuple[Floats, Floats]:
        """Pₐf − f by action and state, and how far rounding may have moved that."""
        rows = self._mdp.explicit.matrix
        shape = self._mdp.n_actions, -1
        change = np.reshape(rows @ potential.values, shape) - potential.values
        sizes = np.reshape(rows @ potential.sizes, shape) + potential.sizes
        return change, ROUNDING * sizes

    def _opens_unstable_class(self, chain: Matrix, labels: Indices, is_closed: Bools) -> Bools:
        """By action and state on the policy's path: whether it leaves an unstable class, or may
        lead to one.

        A class is unstable if some actions lead from it to another. That is so unless it is alone
        in its component of the graph of all actions, and that component is closed.
        """
        _, firsts = np.unique(labels[is_closed], return_index=True)
        leads = np.zeros((self._mdp.n_actions, labels.size), np.bool_)
        if firsts.size == 1:
            return leads

        components = strong_components(self._graph)
        n_classes = np.bincount(components[is_closed][firsts], minlength=components.max() + 1)
        is_stable = closed_components(self._graph, components) & (n_classes == 1)
        is_unstable = is_closed & ~is_stable[components]
        leads_to_unstable = leads_to(self._graph, is_unstable)

        rows = self._mdp.explicit.matrix
        owners = origins_of(rows)
        origins = owners % labels.size
        targets = rows.indices
        opens = is_unstable[origins] | leads_to_unstable[targets]
        leaves_class = labels[origins] != labels[targets]
        leads.flat[owners[opens & leaves_class]] = True
        return leads & reachable(chain, self._start > 0)

    @cached_property
    def _graph(self) -> Matrix:
        """The moves that any allowed action can make."""
        return self._mdp.chain(self._mdp.choices.astype(np.float64))

    @cached_property
    def _can_be_reached(self) -> Bools:
        return reachable(self._graph, self._start > 0)


def _weighted(weights: Floats, terms: Floats) -> Floats:
    """Their product, which is 0 in a state of no weight even if its term has overflowed."""
    return np.asarray(weights * np.where(weights > 0, terms, 0))
