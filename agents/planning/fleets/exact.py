"""The optimal schedule of a small fleet."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from token_envs.arrays import Actions
from token_envs.fleets.model import Fleet

from ...policies.fleets import FleetPolicy, TablePolicy
from ...policies.policy import origin_of
from ...policies.subsets import Subsets
from ...support.limits import SolverError
from ..algebra.direct import Direct
from ..bracket import Start
from ..paths import SMALL
from ..search import search
from ..solution import certify
from ..watch import Watch
from .averages import FleetOutcome, averages, chances_of
from .joint import Joint
from .relaxed import relax

METHOD = "policy_iteration"
_OPTIMA = WeakKeyDictionary[Fleet, float]()


@dataclass(frozen=True, eq=False)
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
    limit: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = False,
) -> FleetSolution:
    size = Subsets(fleet.layout).size
    watch = Watch(f"solving {size:,} states", time_limit)

    def as_policy(table: Actions) -> FleetPolicy:
        return TablePolicy(fleet.layout, table.ravel(), origin=origin_of(fleet))

    def report(low: float, high: float, table: Actions | None) -> None:
        watch.offer(low, high, None if table is None else lambda: as_policy(table))

    def work() -> FleetSolution:
        joint: Any = Joint(fleet)
        start = None
        with suppress(SolverError):  # the index policy only saves steps
            relaxed = relax(fleet, watch)
            watch.offer(relaxed.lower_bound, joint.cost.max(), lambda: relaxed.policy)
            start = Start(
                chances_of(joint, relaxed.policy)[0].argmax(axis=0).astype(np.uint8)[:, None]
            )
        algebra = joint if size >= SMALL else Direct(joint.matrix, joint.choices)
        plan = search(joint, algebra, joint.cost, start, limit=limit, report=report)
        policy = as_policy(plan.policy)
        outcome = averages(joint, chances_of(joint, policy))
        bound = certify(outcome.cost, plan.lower_bound, METHOD)
        return FleetSolution(**vars(outcome), policy=policy, lower_bound=bound, method=METHOD)

    best = watch.run(work, size, progress)
    _OPTIMA[fleet] = best.cost
    return best


def fleet_optimum(fleet: Fleet) -> float:
    """Solved once for as long as the fleet lives."""
    return _OPTIMA[fleet] if fleet in _OPTIMA else solve_fleet(fleet, progress=None).cost
