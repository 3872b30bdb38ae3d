"""The constrained optimum of one episode, by column generation.

A column is the cost and the excess of a plan for the whole episode. Backward induction on the costs
c + λ · excess finds the best one at any multipliers λ.
"""

import numpy as np

from token_envs.arrays import Floats

from ...support.threads import serial_blas
from ..markov.mdp import Mdp
from .feasibility import Infeasible
from .simplex import cheapest_mixture

ACCURACY = 1e-10


@serial_blas()
def constrained_episode_cost(mdp: Mdp, horizon: int) -> float:
    """The least expected cost per slot, with the budgets held over the episode."""
    multipliers = np.zeros(len(mdp.model.system.budgets))
    columns = _best_column(mdp, horizon, multipliers)[:, None]
    while True:
        weights, multipliers = cheapest_mixture(columns[0], columns[1:])
        column = _best_column(mdp, horizon, multipliers)
        prices = np.append(1, multipliers)
        saving = (prices @ columns).min() - prices @ column
        if saving <= ACCURACY * (prices @ abs(column)):
            break
        columns = np.column_stack([columns, column])
    if weights.sum() < 1 - 1e-12:
        raise Infeasible(
            f"no policy can meet the budgets within a horizon of {horizon:,}; raise that or a rate"
        )
    return float(weights @ columns[0])


def _best_column(mdp: Mdp, horizon: int, multipliers: Floats) -> Floats:
    """The cost and each budget's excess, per slot, of the plan of least cost + λ · excess."""
    system = mdp.model.system
    # The axes are the state, the action, and the cost followed by each excess.
    amounts = np.stack([system.cost, *system.excess], axis=-1)
    prices = np.append(1, multipliers)
    states = np.arange(system.size)
    totals = np.zeros((system.size, prices.size))
    for _ in range(horizon):
        by_action = amounts + (mdp.transitions @ totals).reshape(amounts.shape)
        action_values = np.where(system.allowed, by_action @ prices, np.inf)
        totals = by_action[states, action_values.argmin(axis=1)]

    column = system.start @ totals / horizon
    is_rounding = abs(column[1:]) < 1e-13 * abs(system.excess).max(axis=(1, 2))
    column[1:][is_rounding] = 0
    return np.asarray(column)
