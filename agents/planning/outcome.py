"""What a policy achieves in the long run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.system import System

from ..support.threads import serial_blas
from .fast.selection import suits_sweeps
from .fast.sweeps import Need, Sweeps
from .markov import chains
from .markov.mdp import Mdp


@dataclass(frozen=True, eq=False)
class Outcome:
    """Long-run averages.

    Attributes:
        cost: The average cost per slot.
        rates: For each budget, what is spent per slot among the slots where it applies; 0 if it
            never does.
        at_cap: The share of time spent at the greatest age. If this is not small, the cap is
            holding the cost down.
    """

    cost: float
    rates: tuple[float, ...]
    at_cap: float


@serial_blas()
def long_run(
    mdp: Mdp, chances: Floats, sweeps: Sweeps | None = None, need: Need | None = None
) -> Floats:
    """The share of time that a policy spends in each state, from the start.

    By default the shares are good enough to give the cost.
    """
    start = mdp.start.ravel()
    if suits_sweeps(mdp):
        sweeps = sweeps or Sweeps(mdp)
        need = need or Need(1e-9, mdp.cost.max(axis=1, keepdims=True) - mdp.cost.min())
        inside = np.ones(mdp.size, np.bool_) if mdp.restart else _one_class(sweeps, chances, start)
        if inside is not None:
            shares = sweeps.stationary(chances, inside.reshape(mdp.shape), need)
            if shares is not None:
                return shares
    return chains.long_run(mdp.chain(chances), start).reshape(mdp.shape)


def _one_class(sweeps: Sweeps, chances: Floats, start: Floats) -> Bools | None:
    labels, recurrent = chains.classes(sweeps.graph(chances), start > 0)
    return None if np.ptp(labels[recurrent]) else recurrent


def occupation(shares: Floats, chances: Floats) -> Floats:
    """The share of time spent in each system state taking each action: shape (states, actions)."""
    return np.asarray(np.einsum("sl,asl->sa", shares, chances))


def summarise(system: System, shares: Floats) -> Outcome:
    """Turn an occupation measure into averages."""
    time, at_cap = shares.sum(axis=1), 0.0
    slots, spent = system.applies @ time, np.tensordot(system.spends, shares, 2)
    rates = np.divide(spent, slots, out=np.minimum(system.rates, 0), where=slots > 0)
    if system.age is not None:
        at_cap = float(time[system.ages == system.ages.max()].sum())
    return Outcome(float((shares * system.cost).sum()), tuple(rates.tolist()), at_cap)


def overspend(system: System, rates: Sequence[float], rounding: float) -> float:
    """The largest share by which a rate passes its budget, or 0. A budget of 0 counts as 1."""
    over = np.array(rates) - system.rates
    over[over <= rounding * abs(system.spends).max(axis=(1, 2))] = 0
    return float((over / np.where(system.rates, abs(system.rates), 1)).max(initial=0))


def relative_gap(cost: float, best: float) -> float:
    """cost / best − 1, in a form that also serves an optimum of zero or below."""
    if best == 0:
        return 0.0 if abs(cost) < 1e-12 else math.inf
    return (cost - best) / abs(best)
