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

from ...support.threads import serial_blas
from ..dispatcher import solvers
from ..errors import SolverError
from ..markov.graphs import leads_to, reachable
from ..markov.matrices import Matrix
from ..markov.mdp import Mdp
from .poisson import ClosedClasses, Poisson, class_means

SAME_GAIN = 1e-9


class Values(NamedTuple):
    """A policy's values: by state, and by state and first action."""

    by_state: Floats
    by_action: Floats


@serial_blas()
def policy_values(model: Model, probabilities: Floats, horizon: int | None = None) -> Values:
    """The values of a policy, which is given by state and action."""
    mdp = Mdp(model, whole=True)
    probabilities = mdp.from_table(probabilities)
    chain = mdp.chain(probabilities)
    costs = mdp.costs_under(probabilities).ravel()

    gain = 0.0
    if horizon is not None:
        next_values = _total_costs(chain, costs, horizon - 1)
        values = costs + chain @ next_values
    elif mdp.restart:
        factors = solvers.chain_solver().factors(chain, np.full(mdp.size, mdp.restart))
        values = next_values = factors.solve(costs)
    else:
        gain, values = _gain_and_bias(chain, costs, mdp.start.ravel() > 0)
        next_values = values

    expected = np.reshape(mdp.explicit.matrix @ next_values, mdp.choices.shape)
    action_values = np.where(mdp.choices, mdp.cost.T[..., None] - gain + expected, np.inf)
    tables = mdp.to_table(values.reshape(mdp.shape)), mdp.to_table(action_values)
    return Values(*map(model.view.shown, tables))


def _total_costs(chain: Matrix, costs: Floats, slots: int) -> Floats:
    values = np.zeros(costs.size)
    for _ in range(slots):
        values = costs + chain @ values
    return values


def _gain_and_bias(chain: Matrix, costs: Floats, is_start: Bools) -> tuple[float, Floats]:
    """The gain g from the start, and the total cost to come above g from each state.

    That total is infinite from a state which can lead to a closed class with another gain.
    """
    classes = ClosedClasses(chain, costs)
    is_closed = classes.is_closed
    gains = classes.gains
    own_gains = gains[is_closed & reachable(chain, is_start)]
    gain = float(own_gains[0])
    tolerance = SAME_GAIN * float(classes.stationary @ abs(costs))
    if np.ptp(own_gains) > tolerance:
        raise SolverError(
            "this policy has no relative values, since its average cost is from "
            f"{own_gains.min():.6g} to {own_gains.max():.6g}, as chance decides. A discount or a "
            "horizon gives values for any policy"
        )
    leads_higher = leads_to(chain, is_closed & (gains > gain + tolerance))
    leads_lower = leads_to(chain, is_closed & (gains < gain - tolerance))

    poisson = Poisson(chain, classes, among=~(leads_higher | leads_lower))
    bias = poisson.solve(costs, gain).bias
    # Each state gives up the mean of the class in which it ends.
    bias -= poisson.at_the_end(class_means(bias, classes.stationary, classes.labels))
    bias[leads_higher] = np.inf
    bias[leads_lower] = -np.inf
    bias[leads_higher & leads_lower] = np.nan
    return gain, bias
