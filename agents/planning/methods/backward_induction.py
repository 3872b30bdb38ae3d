"""Backward induction, for one episode of T slots (Puterman, 1994, section 4.5).

With V_t the least expected cost of t more slots,

    V_0 = 0,        V_t(s) = min over a of  c(s, a) + Σ P(s' | s, a) V_{t−1}(s').

The best action depends on the slots that are left, so the optimum is no stationary policy's.
"""

import numpy as np

from ...support.threads import serial_blas
from ..markov.mdp import Mdp


@serial_blas()
def backward_induction(mdp: Mdp, horizon: int) -> float:
    """The least expected cost per slot, from the start."""
    costs = np.where(mdp.choices, mdp.cost.T[..., None], np.inf)
    values = np.zeros(mdp.shape)
    for _ in range(horizon):
        action_values = costs + mdp.explicit.expected(values)
        values = action_values.min(axis=0)
    return float(np.vdot(mdp.start, values)) / horizon
