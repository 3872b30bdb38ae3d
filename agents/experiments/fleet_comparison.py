"""Score the index policy, the learners and the baselines of a fleet."""

import time
from typing import Any

from ..learning import checkpoints_up_to, training
from ..planning.fleets.baselines import FLEET_BASELINES, fleet_baseline
from ..planning.fleets.exact import solve_fleet
from ..planning.fleets.relaxed import solve_relaxed
from ..planning.outcome import relative_gap
from ..scoring.fleets.judging import is_small, judge, reference
from ..support.limits import SolverError
from ..support.progress import progress_bar
from ..support.stacks import fleet_of
from ..support.text import heading
from .standings import Comparison, Row

CHECKPOINTS = 7
SAMPLED = "Costs are sampled, with 95% intervals. Even the optimal schedule is above the bound."


def compare_fleet(
    env: Any, steps: dict[str, int], seed: int, notes: list[str], progress: bool | None
) -> Comparison:
    fleet, rows = fleet_of(env), list[Row]()
    budgets = {name: checkpoints_up_to(most, CHECKPOINTS) for name, most in steps.items()}
    runs = {name: training(name, env, marks, seed) for name, marks in budgets.items()}

    began = time.perf_counter()
    if small := is_small(fleet):
        best = solve_fleet(fleet, progress=progress)
        seconds, began = time.perf_counter() - began, time.perf_counter()
        rows.append(Row("optimal", best.cost, 0.0, best.rates, seconds=seconds, policy=best.policy))
    relaxed = solve_relaxed(fleet, progress=progress)
    seconds, bound = time.perf_counter() - began, relaxed.lower_bound
    rows.append(Row("relaxed bound", bound, relative_gap(bound, reference(fleet)), ()))
    rows.append(Row("index", **judge(fleet, relaxed), seconds=seconds, policy=relaxed.policy))

    for name, marks in budgets.items():
        curve, seconds = [], 0.0
        with progress_bar(f"{fleet.env_id}: training {name}", marks[-1], progress) as report:
            for mark in marks:
                began = time.perf_counter()
                policy = next(runs[name])
                seconds += time.perf_counter() - began
                curve.append((mark, (found := judge(fleet, policy))["gap"]))
                report(mark)
        rows.append(
            Row(name, **found, steps=mark, seconds=seconds, curve=tuple(curve), policy=policy)
        )

    with progress_bar("scoring the baselines", len(FLEET_BASELINES), progress) as report:
        for done, name in enumerate(reversed(FLEET_BASELINES), start=1):
            try:
                rows.append(Row(name, **judge(fleet, fleet_baseline(name, fleet))))
            except (ValueError, SolverError) as error:
                notes.append(f"{name} was skipped: {error}")
            report(done)
    notes.insert(0, "Costs and gaps are exact." if small else SAMPLED)
    return Comparison(heading(fleet), tuple(rows), tuple(notes), "optimum" if small else "bound")
