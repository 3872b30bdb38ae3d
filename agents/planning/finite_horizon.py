"""One episode of T slots: a policy's expected cost, and the least, by backward induction.

With V_t the least expected cost of t more slots (Puterman, 1994, section 4.5),

    V_0 = 0,        V_t(s) = min over a of  c(s, a) + Σ P(s' | s, a) V_{t−1}(s').

The best action depends on the slots that are left, so the optimum is no stationary policy's.
"""

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.model import Model

from ..support.threads import serial_blas
from .constrained.feasibility import Infeasible
from .constrained.simplex import cheapest_mixture
from .markov.mdp import Mdp, transitions_in

MAX_HORIZON = 1_000_000
MAX_WORK = 10**11  # slots times transitions
ACCURACY = 1e-10


def checked_horizon(model: Model, horizon: int) -> int:
    """Refuse a horizon that is no whole number of slots, or is too long for this model."""
    longest = min(MAX_HORIZON, MAX_WORK // transitions_in(model))
    return checks.integer("horizon", horizon, 1, longest)


def episode_shares(mdp: Mdp, probabilities: Floats, horizon: int) -> Floats:
    """The expected share of an episode's slots that a policy spends in each state."""
    backwards = mdp.chain(probabilities).T
    distribution = mdp.start.ravel()
    visits = np.zeros(mdp.size)
    for _ in range(horizon):
        visits += distribution
        distribution = backwards @ distribution
    return np.reshape(visits / visits.sum(), mdp.shape)


@serial_blas()
def episode_optimum(model: Model, horizon: int) -> float:
    """The least expected cost per slot of an episode. Any budgets must hold over that episode."""
    mdp = Mdp(model)
    if model.constrained:
        return _constrained_optimum(mdp, horizon)
    costs = np.where(mdp.choices, mdp.cost.T[..., None], np.inf)
    values = np.zeros(mdp.shape)
    for _ in range(horizon):
        action_values = costs + mdp.explicit.expected(values)
        values = action_values.min(axis=0)
    return float(np.vdot(mdp.start, values)) / horizon


def _constrained_optimum(mdp: Mdp, horizon: int) -> float:
    """By column generation. A column is the cost and the excess of a plan for the episode."""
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
