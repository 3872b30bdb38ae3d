"""The constrained optimum of one episode, by column generation.

A column is the cost and the excess of a plan for the whole episode. Backward induction on the costs
c + λ · excess finds the best one at any multipliers λ.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats, Ints

from ...support.threads import serial_blas
from ..markov.mdp import Mdp
from .feasibility import Infeasible
from .simplex import cheapest_mixture

ACCURACY = 1e-10


class EpisodeMixture(NamedTuple):
    """The optimal cost per slot, its multipliers, and each plan's weight and multipliers."""

    cost: float
    multipliers: Floats
    plans: list[tuple[float, Floats]]


@serial_blas()
def constrained_episode(mdp: Mdp, horizon: int) -> EpisodeMixture:
    """The best mixture of plans, with the budgets held over the episode."""
    multipliers = np.zeros(len(mdp.model.system.budgets))
    columns = _best_column(mdp, horizon, multipliers)[:, None]
    tried = [multipliers]
    while True:
        weights, multipliers = cheapest_mixture(columns[0], columns[1:])
        column = _best_column(mdp, horizon, multipliers)
        prices = np.append(1, multipliers)
        saving = (prices @ columns).min() - prices @ column
        if saving <= ACCURACY * (prices @ abs(column)):
            break
        columns = np.column_stack([columns, column])
        tried.append(multipliers)
    if weights.sum() < 1 - 1e-12:
        raise Infeasible(
            f"no policy can meet the budgets within a horizon of {horizon:,}; raise that or a rate"
        )
    plans = [(weights[i], tried[i]) for i in np.flatnonzero(weights)]
    return EpisodeMixture(float(weights @ columns[0]), multipliers, plans)


def best_plan(mdp: Mdp, horizon: int, multipliers: Floats) -> Iterator[tuple[Ints, Floats]]:
    """The plan of least cost + λ · excess, from the last slot to the first.

    Each slot has an action for each state, and the cost and each budget's excess from there on.
    """
    system = mdp.model.system
    # The axes are the state, the action, and the cost followed by each excess.
    amounts = np.stack([system.cost, *system.excess], axis=-1)
    prices = np.append(1, multipliers)
    states = np.arange(system.size)
    totals = np.zeros((system.size, prices.size))
    for _ in range(horizon):
        by_action = amounts + (mdp.transitions @ totals).reshape(amounts.shape)
        action_values = np.where(system.allowed, by_action @ prices, np.inf)
        actions = action_values.argmin(axis=1)
        totals = by_action[states, actions]
        yield actions, totals


def _best_column(mdp: Mdp, horizon: int, multipliers: Floats) -> Floats:
    """The cost and each budget's excess of that plan, per slot."""
    system = mdp.model.system
    ((_, totals),) = deque(best_plan(mdp, horizon, multipliers), maxlen=1)
    column = system.start @ totals / horizon
    is_rounding = abs(column[1:]) < 1e-13 * abs(system.excess).max(axis=(1, 2))
    column[1:][is_rounding] = 0
    return np.asarray(column)
