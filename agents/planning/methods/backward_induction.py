"""Backward induction, for one episode of T slots (Puterman, 1994, section 4.5).

With V_n the least expected cost of n more slots,

    V_0 = 0,        V_n(s) = min over a of Q_n(s, a),
    Q_n(s, a) = c(s, a) + Σ P(s' | s, a) V_{n−1}(s').

The best action depends on the slots that are left, so the optimum is no stationary policy's.
"""

from collections.abc import Iterator

import numpy as np

from token_envs.arrays import Floats

from ...support.deadlines import check_deadline
from ...support.threads import serial_blas
from ..markov.mdp import Mdp


def action_values_backwards(mdp: Mdp, cost: Floats, horizon: int) -> Iterator[Floats]:
    """Q_1 to Q_T, by action and state: from the last slot to the first."""
    costs = np.where(mdp.choices, cost.T[..., None], np.inf)
    values = np.zeros(mdp.shape)
    for _ in range(horizon):
        check_deadline()
        action_values = costs + mdp.explicit.expected(values)
        values = action_values.min(axis=0)
        yield action_values


@serial_blas()
def backward_induction(mdp: Mdp, horizon: int) -> float:
    """The least expected cost per slot, from the start."""
    for action_values in action_values_backwards(mdp, mdp.cost, horizon):
        values = action_values.min(axis=0)
    return float(np.vdot(mdp.start, values)) / horizon
