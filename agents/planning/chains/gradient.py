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

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats

from ...support.threads import serial_blas
from ..markov.bellman import select
from ..markov.graphs import closed_components, leads_to, reachable, strong_components
from ..markov.matrices import Matrix, origins_of
from ..markov.mdp import Mdp
from .poisson import ClosedClasses, Poisson

ROUNDING = 1e-15  # of a sum, relative to the sizes of its terms
ACCURACY = 1e-5  # of an entry, relative to its own size and the range of the costs


@serial_blas()
def policy_gradient(mdp: Mdp, probabilities: Floats, cost: Floats) -> Floats:
    """The gradient, by action and state as the policy is. A masked action counts as idling.

    The `cost` is by system state and action. An entry is NaN if there is no derivative, or if
    rounding would decide its value.
    """
    chain = mdp.chain(probabilities)
    costs = mdp.costs_under(probabilities, cost).ravel()
    classes = ClosedClasses(chain, costs, among=mdp.can_be_reached)
    poisson = Poisson(chain, classes, among=mdp.can_be_reached)
    occupancy, visits, reference_gain = _ways_from(mdp.start.ravel(), chain, classes, poisson)
    gain, bias = poisson.solve(costs, reference_gain)

    action_costs = np.repeat(cost.T, mdp.shape[1], axis=1) - reference_gain
    advantages = action_costs - gain + (_expected(mdp, bias) - bias)
    gradient = _weighted(occupancy, advantages) + _weighted(visits, _expected(mdp, gain) - gain)

    # The same sums over the sizes of their terms show how far rounding may have moved them.
    gain_sizes = poisson.at_the_end(abs(classes.gains - reference_gain))
    bias_sizes = poisson.until_home(abs(costs) + abs(classes.gains))
    error = _weighted(occupancy, ROUNDING * (_expected(mdp, bias_sizes) + bias_sizes))
    error += _weighted(visits, ROUNDING * (_expected(mdp, gain_sizes) + gain_sizes))
    cost_range = np.ptp(cost) or abs(cost).max()
    is_lost = ~(error <= ACCURACY * (abs(gradient) + cost_range))
    is_never_taken = probabilities.reshape(gradient.shape) == 0
    may_jump = is_never_taken & _opens_unstable_class(mdp, chain, classes)
    gradient[is_lost | may_jump] = np.nan

    gradient = gradient.reshape(probabilities.shape)
    return np.where(mdp.choices, gradient, select(gradient, mdp.fallbacks))


class _Ways(NamedTuple):
    occupancy: Floats  # μ
    visits: Floats  # n
    likeliest_gain: float


def _ways_from(start: Floats, chain: Matrix, classes: ClosedClasses, poisson: Poisson) -> _Ways:
    """Where the chain goes from the start. With one closed class it needs no n, as g is even."""
    visits = np.zeros(start.size)
    endings = classes.is_home.astype(np.float64)  # the probability of ending in each home's class
    if classes.is_home.sum() > 1:
        visits = poisson.until_home(start, "T")
        endings *= start + visits @ chain
        visits[classes.is_closed] = 0
    # μ is the stationary distribution of each class, times the probability of ending in it.
    masses = np.bincount(classes.labels, classes.stationary)
    absorption = np.bincount(classes.labels, endings)
    scales = np.divide(absorption, masses, out=np.zeros(masses.size), where=masses > 0)
    occupancy = classes.stationary * scales[classes.labels]
    return _Ways(occupancy, visits, float(classes.gains[endings.argmax()]))


def _expected(mdp: Mdp, by_state: Floats) -> Floats:
    """Pₐf, by action and state."""
    return np.reshape(mdp.explicit.matrix @ by_state, (mdp.n_actions, -1))


def _opens_unstable_class(mdp: Mdp, chain: Matrix, classes: ClosedClasses) -> Bools:
    """By action and state on the policy's path: whether it leaves or may enter an unstable class.

    A class is unstable if some actions lead from it to another. That is so unless it is alone in
    its component of the graph of all actions, and that component is closed.
    """
    labels = classes.labels
    leads = np.zeros((mdp.n_actions, labels.size), np.bool_)
    if classes.is_home.sum() == 1:
        return leads

    components = strong_components(mdp.graph)
    n_classes = np.bincount(components[classes.is_home], minlength=components.max() + 1)
    is_stable = closed_components(mdp.graph, components) & (n_classes == 1)
    is_unstable = classes.is_closed & ~is_stable[components]
    leads_to_unstable = leads_to(mdp.graph, is_unstable)

    rows = mdp.explicit.matrix
    owners = origins_of(rows)
    origins = owners % labels.size
    targets = rows.indices
    opens = is_unstable[origins] | leads_to_unstable[targets]
    leaves_class = labels[origins] != labels[targets]
    leads.flat[owners[opens & leaves_class]] = True
    return leads & reachable(chain, mdp.start.ravel() > 0)


def _weighted(weights: Floats, terms: Floats) -> Floats:
    """Their product, which is 0 in a state of no weight even if its term has overflowed."""
    return np.asarray(weights * np.where(weights > 0, terms, 0))
