"""What a policy achieves in the long run."""

import math
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats
from token_envs.system import System

from ..support.threads import serial_blas
from .algebra import chains
from .algebra.mdp import Mdp
from .algebra.sweeps import Need, Sweeps
from .paths import suits_sweeps


@dataclass(frozen=True, eq=False)
class Outcome:
    """Long-run averages.

    Attributes:
        cost: The average cost per slot.
        rates: For each budget, updates per slot among the slots where it applies; 0 if it never
            does.
        at_cap: The share of time spent at the greatest age. If this is not small, the cap is
            holding the cost down.
    """

    cost: float
    rates: tuple[float, ...]
    at_cap: float


@serial_blas()
def long_run(
    mdp: Mdp, policy: Floats, sweeps: Sweeps | None = None, need: Need | None = None
) -> Floats:
    """The share of time that a policy spends in each state, from the start.

    By default the shares are good enough to give the cost.
    """
    start = mdp.start.ravel()
    if suits_sweeps(mdp):
        sweeps = sweeps or Sweeps(mdp)
        need = need or Need(1e-9, mdp.cost.max(axis=1, keepdims=True) - mdp.cost.min())
        labels, recurrent = chains.classes(sweeps.graph(policy), start > 0)
        if not np.ptp(labels[recurrent]):
            shares = sweeps.stationary(policy, recurrent.reshape(mdp.shape), need)
            if shares is not None:
                return shares
    return chains.long_run(mdp.chain(policy), start).reshape(mdp.shape)


def occupation(shares: Floats, policy: Floats) -> Floats:
    """The share of time spent in each system state taking each action: shape (states, 2)."""
    return np.column_stack([np.einsum("sl,sl->s", shares, p) for p in (1 - policy, policy)])


def summarise(system: System, shares: Floats) -> Outcome:
    """Turn an occupation measure into averages."""
    time, at_cap = shares.sum(axis=1), 0.0
    slots, updates = system.applies @ time, system.applies @ shares[:, 1]
    rates = np.divide(updates, slots, out=np.zeros_like(slots), where=slots > 0)
    if system.age is not None:
        at_cap = float(time[system.ages == system.ages.max()].sum())
    return Outcome(float((shares * system.cost).sum()), tuple(rates.tolist()), at_cap)


def relative_gap(cost: float, best: float) -> float:
    """cost / best − 1, in a form that also serves an optimum of zero or below."""
    if best == 0:
        return 0.0 if abs(cost) < 1e-12 else math.inf
    return (cost - best) / abs(best)
