"""What a policy achieves in the long run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats
from token_envs.system import System

from ..support.threads import serial_blas
from .fast.auto import Planner
from .fast.long_run import long_run
from .markov.costs import AIM, promised
from .markov.mdp import Mdp
from .markov.plan import Plan
from .markov.sizes import is_large
from .markov.sparse_mdp import chain_as_mdp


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


class Evaluation(NamedTuple):
    """A policy's averages, with what they came from: its shares of time, or its relative values."""

    outcome: Outcome
    shares: Floats | None = None
    values: Floats | None = None


@serial_blas()
def evaluate_policy(mdp: Mdp, probabilities: Floats) -> Evaluation:
    """The averages of any policy, from the start."""
    if _needs_only_cost(mdp):
        # The chain is an MDP with one action, whose gain bounds meet at its cost.
        chain = chain_as_mdp(mdp.chain(probabilities), mdp.start, mdp.restart)
        plan = Planner(lambda: chain, may_mix_quickly=True).plan(mdp.costs_under(probabilities))
        outcome = outcome_from_bounds(mdp, plan)
        if outcome is not None:
            return Evaluation(outcome, values=plan.values)
    shares = long_run(mdp, probabilities)
    return Evaluation(summarise(mdp.model.system, occupation(shares, probabilities)), shares)


def outcome_from_bounds(mdp: Mdp, plan: Plan) -> Outcome | None:
    """A plan's averages from its bounds alone, where those are sharp and tell all."""
    is_sharp = plan.upper_bound - plan.lower_bound <= AIM * abs(plan.lower_bound)
    if not _needs_only_cost(mdp) or not is_sharp:
        return None
    cost = (plan.lower_bound + plan.upper_bound) / 2
    if plan.upper_bound - cost > min(2 * plan.tolerance, promised(cost) / 4):
        return None
    return Outcome(cost, rates=(), at_cap=0.0)


def _needs_only_cost(mdp: Mdp) -> bool:
    """Whether a large model has no rates and no age cap to report."""
    system = mdp.model.system
    return is_large(mdp.size) and not system.budgets and system.age is None


def occupation(shares: Floats, probabilities: Floats) -> Floats:
    """The occupancy measure: the share of time in each system state taking each action."""
    return np.asarray(np.einsum("sl,asl->sa", shares, probabilities))


def summarise(system: System, shares: Floats) -> Outcome:
    """Turn an occupancy measure, by system state and action, into averages."""
    time = shares.sum(axis=1)
    slots = system.applies @ time
    spent = np.tensordot(system.spends, shares, 2)
    rates = np.divide(spent, slots, out=np.minimum(system.rates, 0), where=slots > 0)
    at_cap = 0.0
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
