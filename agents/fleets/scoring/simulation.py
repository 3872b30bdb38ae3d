"""Score a schedule on a fleet of any size, by Monte Carlo simulation."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats
from token_envs.fleets.layout import STEP
from token_envs.fleets.sampling import Copies
from token_envs.fleets.vector import FleetVectorEnv
from token_envs.hooks import RESET

from ...adapters.agents.actors import CallingConvention
from ...adapters.isolation.sandbox import can_run_on_copies
from ...adapters.running.rollouts import Rollouts, Runs, roll_out
from ...adapters.tabulating.tabulation import policy_in
from ...adapters.types import EnvLike
from ...planning.chains.averages import relative_gap
from ...planning.errors import SolverError
from ...planning.markov.bellman import promised
from ...policies.fleets.schedules import FleetPolicy
from ...scoring.estimates import t_interval
from ...scoring.evaluation import warn_of_unknown
from ...support.errors import gathering_caveats
from ...support.progress import is_shown, progress_bar
from ..caps import capped_fields, with_caps
from ..model import as_env, fleet_of, is_unwrapped
from ..planning.averages import FleetOutcome
from ..planning.relaxed import relaxation
from .evaluation import OWN_SCHEDULE, check_schedule_can_obey
from .totals import AT_CAP, SHAPED, UPDATES, CostTotals

# By default: the sensors that run side by side, and their slots in all.
USUAL_WIDTH = 2000
USUAL_WORK = 20_000_000
FEWEST_RUNS = 10
MOST_RUNS = 400
FEWEST_SLOTS = 2000
MOST_SLOTS_OF_A_REAL_AGENT = 5000
MAX_WIDTH = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class FleetEstimate(FleetOutcome):
    """A fleet's sampled averages, beside the relaxed bound.

    Attributes:
        interval: The confidence interval of the cost.
        lower_bound: No schedule costs less.
        gap_to_bound: (cost − lower_bound) / |lower_bound|. Even the optimal schedule has one, so
            this overstates the exact gap.
        read_as: One sentence: how the agent was called, and what was done with its answer.
    """

    interval: tuple[float, float]
    lower_bound: float
    gap_to_bound: float
    read_as: str = field(default="", repr=False)


class Effort(NamedTuple):
    """The length and the number of a simulation's runs."""

    slots: int
    runs: int


def usual_effort(env: EnvLike, agent: object, most_slots: int) -> Effort:
    """The default effort, which falls as sensors are added: each adds precision as a run would."""
    n_sensors = fleet_of(env).layout.sensors.size
    if isinstance(policy_in(agent), FleetPolicy) and is_unwrapped(env):
        runs = max(min(USUAL_WIDTH // n_sensors, MOST_RUNS), FEWEST_RUNS)
    else:
        runs = FEWEST_RUNS
        most_slots = MOST_SLOTS_OF_A_REAL_AGENT
    slots = max(USUAL_WORK // (n_sensors * runs), FEWEST_SLOTS)
    return Effort(min(slots, most_slots), runs)


def simulate_fleet(
    env: EnvLike,
    agent: object,
    convention: CallingConvention,
    runs: Runs,
    confidence: float = 0.95,
    progress: bool | None = False,
) -> FleetEstimate:
    """Run one of our own schedules directly, or any other agent through its wrappers."""
    with gathering_caveats() as doubts:
        estimate = _estimate(env, agent, convention, runs, confidence, progress)
    return estimate._noting(doubts)


def _estimate(
    env: EnvLike,
    agent: object,
    convention: CallingConvention,
    runs: Runs,
    confidence: float,
    progress: bool | None,
) -> FleetEstimate:
    fleet = fleet_of(env)
    agent = policy_in(agent)
    check_schedule_can_obey(agent, fleet, convention)
    try:
        relaxed = relaxation(fleet, progress)
        totals = CostTotals(fleet, relaxed._shaped_costs)
        lower_bound = relaxed.lower_bound
    except (SolverError, ValueError) as error:
        warn_of_unknown("bound", error)
        totals = CostTotals(fleet, None)
        lower_bound = math.nan

    if isinstance(agent, FleetPolicy) and convention.returns is None and is_unwrapped(env):
        costs, sums = _run_schedule(agent, runs, totals, progress)
        read_as = OWN_SCHEDULE
    else:
        costs, sums, read_as, _ = _run_agent(env, agent, convention, runs, totals, progress)
    means = sums / (runs.seeds.size * runs.slots)

    # The shaped cost is far the steadier near the index policy, but may not be for a poor schedule.
    steadier = int(costs.std(axis=0).argmin())
    cost = float(costs[:, steadier].mean())
    low, high = t_interval(costs[:, steadier], confidence)
    rounding = float(promised(cost)) if steadier == SHAPED else 0.0
    estimate = FleetEstimate(
        cost=cost,
        rates=tuple(means[UPDATES].tolist()),
        at_cap=0.0,
        sensor_costs=tuple(means[steadier].tolist()),
        interval=(low - rounding, high + rounding),
        lower_bound=lower_bound,
        gap_to_bound=relative_gap(cost, lower_bound),
        read_as=read_as,
    )
    return with_caps(estimate, capped_fields(fleet), means[AT_CAP:].mean(axis=1))


def _run_schedule(
    policy: FleetPolicy, runs: Runs, totals: CostTotals, progress: bool | None
) -> tuple[Floats, Floats]:
    """Each run's two mean costs, and the sums by sensor."""
    fleet = totals.fleet
    n_runs = runs.seeds.size
    length = runs.warmup + runs.slots
    costs, sums = totals.zeros(n_runs)
    runs_at_once = math.ceil(MAX_WIDTH / fleet.layout.sensors.size)
    with progress_bar("simulating", n_runs * length, progress) as report:
        for first in range(0, n_runs, runs_at_once):
            block = slice(first, first + runs_at_once)
            copies = Copies(fleet, runs.seeds[block].copy())
            n_copies = copies.streams.size
            all_copies = np.ones(n_copies, np.bool_)
            steps = np.full(n_copies, STEP)
            rng = np.random.default_rng(runs.seeds[first])

            copies.advance(np.full(n_copies, RESET))
            for slot in range(length):
                cells = policy.layout.cells(copies.values)
                allowed = copies.masks[:, 1:].view(np.bool_) & policy.layout.allowed[cells]
                copies.choose(policy.choose(cells, allowed, slot, rng))
                if slot >= runs.warmup:
                    fleet_cells = cells if policy.layout is fleet.layout else None
                    costs[block] += totals.count(copies, all_copies, sums, fleet_cells)
                copies.advance(steps)
                report(first * length + n_copies * slot)
    return costs / runs.slots, sums


def _run_agent(
    env: EnvLike,
    agent: object,
    convention: CallingConvention,
    runs: Runs,
    totals: CostTotals,
    progress: bool | None,
) -> Rollouts:
    """The same for any agent, through the real wrappers."""
    fleet = totals.fleet
    takes_batches = convention.batched is None or convention.batched
    if takes_batches and is_unwrapped(env) and can_run_on_copies(agent, env):  # far quicker
        width = fleet.layout.sensors.size * fleet.layout.channels
        n_copies = min(runs.seeds.size, math.ceil(MAX_WIDTH / width))
        episode_steps = getattr(getattr(env, "spec", None), "max_episode_steps", None)
        env = FleetVectorEnv(fleet, num_envs=n_copies, max_episode_steps=episode_steps)
    with progress_bar("simulating", runs.seeds.size, progress) as report:
        shown_report = report if is_shown(progress) else None
        return roll_out(
            as_env(env), agent, convention, runs, totals, shown_report, check_model=True
        )
