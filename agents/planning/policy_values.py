"""Policy evaluation: the values of a given policy, under each of the three objectives.

With P and c those of the policy's chain,

    long-run average:   g + h = c + Ph,  where h has a long-run mean of 0;
    discount γ:         V = c + γPV;
    horizon T:          V_T = c + P V_{T−1},  from V_0 = 0.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.model import Model

from ..support.threads import serial_blas
from .errors import SolverError
from .fast.long_run import IteratingChainSolver, transient_factors
from .markov.graphs import closed_components, leads_to, reachable, strong_components
from .markov.matrices import Indices, Matrix, submatrix
from .markov.mdp import Mdp

SAME_GAIN = 1e-9


class Values(NamedTuple):
    """A policy's values: by observation, and by observation and first action."""

    by_observation: Floats
    by_action: Floats


@serial_blas()
def policy_values(model: Model, probabilities: Floats, horizon: int | None = None) -> Values:
    """The values of a policy, which is given by observation and action."""
    mdp = Mdp(model, whole=True)
    probabilities = mdp.from_table(probabilities)
    chain = mdp.chain(probabilities)
    costs = mdp.costs_under(probabilities).ravel()

    gain = 0.0
    if horizon is not None:
        next_values = _total_costs(chain, costs, horizon - 1)
        values = costs + chain @ next_values
    elif mdp.restart:
        values = next_values = transient_factors(chain, np.full(mdp.size, mdp.restart)).solve(costs)
    else:
        gain, values = _gain_and_bias(chain, costs, mdp.start.ravel() > 0)
        next_values = values

    expected = np.reshape(mdp.explicit.matrix @ next_values, mdp.choices.shape)
    action_values = np.where(mdp.choices, mdp.cost.T[..., None] - gain + expected, np.inf)
    return Values(mdp.to_table(values.reshape(mdp.shape)), mdp.to_table(action_values))


def _total_costs(chain: Matrix, costs: Floats, slots: int) -> Floats:
    values = np.zeros(costs.size)
    for _ in range(slots):
        values = costs + chain @ values
    return values


def _gain_and_bias(chain: Matrix, costs: Floats, is_start: Bools) -> tuple[float, Floats]:
    """The gain g from the start, and the total cost to come above g from each state.

    That total is infinite from a state which can lead to a closed class with another gain.
    """
    labels = strong_components(chain)
    is_closed = closed_components(chain, labels)[labels]
    shares = IteratingChainSolver().long_run(chain, is_closed / is_closed.sum())
    gains = class_means(costs, shares, labels)

    own_gains = gains[is_closed & reachable(chain, is_start)]
    gain = float(own_gains[0])
    tolerance = SAME_GAIN * float(shares @ abs(costs))
    if np.ptp(own_gains) > tolerance:
        raise SolverError(
            "this policy has no relative values, since its average cost is from "
            f"{own_gains.min():.6g} to {own_gains.max():.6g}, as chance decides. A discount or a "
            "horizon gives values for any policy"
        )
    leads_higher = leads_to(chain, is_closed & (gains > gain + tolerance))
    leads_lower = leads_to(chain, is_closed & (gains < gain - tolerance))

    # The total cost above g until a home state is reached solves the equation, with h(home) = 0.
    is_home = is_closed & is_most_visited(shares, labels)
    away = np.flatnonzero(~(is_home | leads_higher | leads_lower))
    bias = np.zeros(costs.size)
    if away.size:
        exits = (chain @ is_home.astype(np.float64))[away]
        factors = transient_factors(submatrix(chain, away, away), exits)
        bias[away] = factors.solve(costs[away] - gain)
        # Each state then gives up the mean of the class in which it ends.
        means = class_means(bias, shares, labels) * is_home
        means[away] = factors.solve((chain @ means)[away])
        bias -= means

    bias[leads_higher] = np.inf
    bias[leads_lower] = -np.inf
    bias[leads_higher & leads_lower] = np.nan
    return gain, bias


def class_means(values: Floats, shares: Floats, labels: Indices) -> Floats:
    """For each state, the long-run mean of `values` in its class; 0 if that has no share."""
    masses = np.bincount(labels, shares)
    sums = np.bincount(labels, shares * values)
    means = np.divide(sums, masses, out=np.zeros(masses.size), where=masses > 0)
    return np.asarray(means[labels])


def is_most_visited(shares: Floats, labels: Indices) -> Bools:
    """One state of each class."""
    order = np.lexsort((-shares, labels))
    _, firsts = np.unique(labels[order], return_index=True)
    is_chosen = np.zeros(shares.size, np.bool_)
    is_chosen[order[firsts]] = True
    return is_chosen
