"""Score a schedule in the best way that its fleet's size allows in a few seconds."""

import math
from dataclasses import replace
from typing import NamedTuple

from token_envs.fleets.model import Fleet

from ...adapters import EnvLike, Reading, Runs
from ...planning.outcome import relative_gap
from ..model import fleet_of
from ..planning.exact import fleet_optimum
from ..planning.relaxed import relaxation
from ..subsets import why_too_large
from .evaluation import measure_fleet
from .simulation import simulate_fleet, usual_effort

EXACT_STATES = 250_000
WARMUP = 1000
MOST_SLOTS = 5000
AS_USUAL = Reading()


class Judgement(NamedTuple):
    """A schedule's cost and rates, its gap to `reference_cost`, and an interval if sampled."""

    cost: float
    gap: float
    rates: tuple[float, ...]
    interval: tuple[float, float] | None


def is_small(fleet: Fleet) -> bool:
    """Whether exact work on it is quick."""
    layout = fleet.layout
    return layout.log_size <= math.log10(EXACT_STATES) and not why_too_large(layout)


def reference_cost(fleet: Fleet) -> float:
    """What gaps are measured to: a small fleet's optimum, or else the relaxed bound."""
    if is_small(fleet):
        return fleet_optimum(fleet)
    return relaxation(fleet).lower_bound


def judge(env: EnvLike, agent: object, reading: Reading = AS_USUAL) -> Judgement:
    """Running statistics stand still, and every schedule is sampled from the same seeds."""
    fleet = fleet_of(env)
    reading = replace(reading, frozen=True)
    interval = None
    if is_small(fleet):
        outcome, _ = measure_fleet(env, agent, reading)
    else:
        effort = usual_effort(env, agent, MOST_SLOTS)
        runs = Runs.seeded(0, effort.runs, WARMUP, effort.slots)
        outcome = simulate_fleet(env, agent, reading, runs)
        interval = outcome.interval
    gap = relative_gap(outcome.cost, reference_cost(fleet))
    return Judgement(outcome.cost, gap, outcome.rates, interval)
