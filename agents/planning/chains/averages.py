"""What a policy achieves in the long run."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from token_envs.arrays import Floats
from token_envs.system import System

from ...support.caveats import Caveat, Caveats, ShowsCaveats, distinct
from ..markov.bellman import RTOL, promised
from ..markov.certificate import Plan
from ..markov.matrices import is_large
from ..markov.mdp import Mdp

ONLY_ROUNDING = 1e-11
NOT_MEASURED = Caveat(
    "cap",
    "the time at the caps was too much work to find, so they may hold the cost down by any amount; "
    "raise them until the cost stops moving. If the limits are real, give the System capped=()",
    "The caps were not measured, and may hold the cost down.",
    is_grave=True,
)


@dataclass(frozen=True, eq=False, repr=False)
class Outcome(ShowsCaveats):
    """Long-run averages.

    Attributes:
        cost: The average cost per slot.
        rates: For each budget, what is spent per slot among the slots where it applies; 0 if it
            never does.
        at_cap: The share of time spent at the greatest age, or at any other cap.
        at_caps: That share for each capped field, by its name.
        cap_bias: How much more this policy would cost with no caps. It is infinite if that has no
            bound, and None if it is unknown.
        caveats: Each way in which these numbers answer a narrower question than was asked.
    """

    cost: float
    rates: tuple[float, ...]
    at_cap: float
    at_caps: dict[str, float] = field(default_factory=dict, kw_only=True, repr=False)
    cap_bias: float | None = field(default=0.0, kw_only=True, repr=False)
    caveats: Caveats = field(default=(), kw_only=True, repr=False)

    def _noting(self, *caveats: Iterable[Caveat]) -> Self:
        """Add caveats to a result that has just been made."""
        object.__setattr__(self, "caveats", distinct(self.caveats, *caveats))
        return self


def outcome_from_bounds(mdp: Mdp, plan: Plan) -> Outcome | None:
    """A plan's averages from its bounds alone, where those are sharp. They say nothing of caps."""
    rtol = RTOL if is_large(mdp.size) else ONLY_ROUNDING  # a small model's occupancy is cheap
    is_sharp = plan.upper_bound - plan.lower_bound <= rtol * abs(plan.lower_bound)
    if not needs_only_cost(mdp) or not is_sharp:
        return None
    cost = (plan.lower_bound + plan.upper_bound) / 2
    if plan.upper_bound - cost > min(2 * plan.tolerance, promised(cost) / 4):
        return None
    names = mdp.model.system.capped
    if not names:
        return Outcome(cost, rates=(), at_cap=0.0)
    at_caps = dict.fromkeys(names, math.nan)
    return Outcome(cost, (), math.nan, at_caps=at_caps, cap_bias=None, caveats=(NOT_MEASURED,))


def needs_only_cost(mdp: Mdp) -> bool:
    """Whether a model has no rates and no age to report."""
    system = mdp.model.system
    return not system.budgets and system.age is None


def occupancy_measure(state_occupancy: Floats, probabilities: Floats) -> Floats:
    """The occupancy measure: the share of time in each system state taking each action."""
    return np.asarray(np.einsum("sl,asl->sa", state_occupancy, probabilities))


def summarise(system: System, occupancy: Floats) -> Outcome:
    """Turn an occupancy measure, by system state and action, into averages."""
    time = occupancy.sum(axis=1)
    slots = system.applies @ time
    spent = np.tensordot(system.spends, occupancy, 2)
    rates = np.divide(spent, slots, out=np.minimum(system.rates, 0), where=slots > 0)
    rates = np.minimum(rates, system.spends.max(axis=(1, 2)))  # rounding may pass that
    at_caps = dict.fromkeys(system.capped, 0.0)
    for cap in system._caps:
        at_caps[cap.field] = min(at_caps[cap.field] + float(time[cap.states].sum()), 1.0)
    return Outcome(
        cost=float((occupancy * system.cost).sum()),
        rates=tuple(rates.tolist()),
        at_cap=min(float(time[system._is_at_cap].sum()), 1.0),
        at_caps=at_caps,
        cap_bias=None if at_caps else 0.0,
    )


def excess_shares(system: System, rates: Sequence[float], rounding: float = 0.0) -> Floats:
    """By budget, the share by which its rate is passed, or 0. A budget of 0 counts as 1."""
    over = np.array(rates) - system.rates
    over[over <= rounding * abs(system.spends).max(axis=(1, 2))] = 0
    return np.asarray(over / np.where(system.rates, abs(system.rates), 1))


def overspend(system: System, rates: Sequence[float], rounding: float) -> float:
    """The largest of those shares."""
    return float(excess_shares(system, rates, rounding).max(initial=0))


def relative_gap(cost: float, best: float) -> float:
    """(cost − best) / |best|. Beside an optimum of 0, any other cost is infinitely far."""
    if best == 0:
        return 0.0 if abs(cost) < 1e-12 else math.inf
    return (cost - best) / abs(best)
