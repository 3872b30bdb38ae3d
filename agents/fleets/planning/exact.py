"""The optimal schedule of a small fleet, by policy iteration on the joint MDP."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from token_envs.arrays import Actions
from token_envs.fleets.model import Fleet

from ...planning.dispatcher import solvers
from ...planning.errors import SolverError
from ...planning.markov.certificate import Guess, certify
from ...planning.markov.matrices import is_large
from ...planning.methods.progress import Progress, SolveMonitor
from ...planning.solver import optimum_of
from ...policies.fleets.schedules import FleetPolicy, TablePolicy
from ...policies.fleets.subsets import Subsets
from ..model import fleet_origin
from .averages import FleetOutcome, schedule_averages, schedule_table
from .joint import JointMdp
from .relaxed import relax

METHOD = "policy_iteration"
EXACT_METHODS = ("auto", METHOD)


@dataclass(frozen=True, eq=False, repr=False)
class FleetSolution(FleetOutcome):
    """`cost` is the exact cost of `policy`, and no schedule costs less than `lower_bound`.

    Attributes:
        policy: The optimal schedule.
        lower_bound: The certificate, as for one sensor.
        method: The method that found it.
    """

    policy: FleetPolicy
    lower_bound: float
    method: str


def solve_fleet(
    fleet: Fleet,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = False,
) -> FleetSolution:
    """The optimal schedule, with its certificate."""
    size = Subsets(fleet.layout).size
    monitor = SolveMonitor(f"solving {size:,} states", time_limit)
    solution = monitor.run(lambda: _solve(fleet, max_iterations, monitor), progress)
    optimum_of(fleet).keep(solution)
    return solution


def fleet_optimum(fleet: Fleet) -> float:
    """The optimal cost, solved once for as long as the fleet lives."""
    cost = optimum_of(fleet).cost
    return solve_fleet(fleet, progress=None).cost if cost is None else cost


def check_undiscounted(discount: float | None) -> None:
    """Refuse a discount, which a fleet does not take."""
    if discount not in (None, 1):
        raise ValueError(
            f"a fleet's cost is a long-run average, so it takes no discount, got {discount!r}"
        )


def _solve(fleet: Fleet, max_iterations: int | None, monitor: SolveMonitor) -> FleetSolution:
    def as_schedule(sets: Actions) -> FleetPolicy:
        return TablePolicy(fleet.layout, sets.ravel(), origin=fleet_origin(fleet))

    def report(lower: float, upper: float, sets: Actions | None) -> None:
        monitor.offer(lower, upper, None if sets is None else partial(as_schedule, sets))

    joint = JointMdp(fleet)
    guess = _start_from_index_policy(fleet, joint, monitor)
    planner = solvers.planner_on(lambda: joint.explicit, joint if is_large(joint.size) else None)
    plan = planner.plan(joint.cost, guess, Progress(max_iterations, report))

    policy = as_schedule(plan.policy)
    outcome = schedule_averages(joint, schedule_table(joint, policy))
    lower_bound = certify(outcome.cost, plan.lower_bound, METHOD)
    return FleetSolution(**vars(outcome), policy=policy, lower_bound=lower_bound, method=METHOD)


def _start_from_index_policy(fleet: Fleet, joint: JointMdp, monitor: SolveMonitor) -> Guess | None:
    """The relaxation's index policy as a first guess. It only saves steps, so it may fail."""
    try:
        relaxed = relax(fleet, monitor)
    except SolverError:
        return None
    monitor.offer(relaxed.lower_bound, joint.cost.max(), lambda: relaxed.policy)
    sets = schedule_table(joint, relaxed.policy).probabilities.T.argmax(axis=0).astype(np.uint8)
    return Guess(sets.reshape(joint.shape))
