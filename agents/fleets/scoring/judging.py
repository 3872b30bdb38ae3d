"""Score a schedule in the best way that its fleet's size allows in a few seconds."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from token_envs.fleets.model import Fleet

from ...adapters.agents.actors import CallingConvention
from ...adapters.environments.probing import NoTable
from ...adapters.running.rollouts import Runs
from ...adapters.types import EnvLike
from ...planning.chains.averages import relative_gap
from ...policies.fleets.subsets import why_too_large
from ...scoring.estimates import SAMPLED
from ...support.caveats import Caveat, Caveats
from ..model import fleet_of
from ..planning.exact import fleet_optimum
from ..planning.relaxed import relaxation
from .evaluation import measure_fleet
from .simulation import simulate_fleet, usual_effort

EXACT_STATES = 250_000
WARMUP = 1000
MOST_SLOTS = 5000
AS_USUAL = CallingConvention()
TO_BOUND = Caveat(
    "bounds",
    "the gap is to the relaxed bound, which even the optimal schedule is above; read it as the "
    "most that a better schedule could gain",
    "The gap is to a bound, and so overstates the gap to the optimum.",
)


class Judgement(NamedTuple):
    """A schedule's cost and rates, its gap to `reference_cost`, and an interval if sampled."""

    cost: float
    gap: float
    rates: tuple[float, ...]
    interval: tuple[float, float] | None
    caveats: Caveats


def is_small(fleet: Fleet) -> bool:
    """Whether exact work on it is quick."""
    layout = fleet.layout
    return layout.log_size <= math.log10(EXACT_STATES) and not why_too_large(layout)


def reference_cost(fleet: Fleet) -> float:
    """What gaps are measured to: a small fleet's optimum, or else the relaxed bound."""
    if is_small(fleet):
        return fleet_optimum(fleet)
    return relaxation(fleet).lower_bound


def judge(env: EnvLike, agent: object, convention: CallingConvention = AS_USUAL) -> Judgement:
    """Running statistics stand still, and every schedule is sampled from the same seeds."""
    fleet = fleet_of(env)
    convention = replace(convention, frozen=True)
    interval = None
    outcome = None
    if is_small(fleet):
        with suppress(NoTable):
            outcome, _ = measure_fleet(env, agent, convention)
    if outcome is None:
        effort = usual_effort(env, agent, MOST_SLOTS)
        runs = Runs.seeded(0, effort.runs, WARMUP, effort.slots)
        outcome = simulate_fleet(env, agent, convention, runs)
        interval = outcome.interval
        outcome._noting([SAMPLED if is_small(fleet) else TO_BOUND])
    gap = relative_gap(outcome.cost, reference_cost(fleet))
    return Judgement(outcome.cost, gap, outcome.rates, interval, outcome.caveats)
