"""Score the index policy, the learners and the baselines of a fleet, side by side."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from token_envs.arrays import Env
from token_envs.fleets.model import Fleet

from ..learning.registry import checkpoints_up_to
from ..learning.training import timed_checkpoints
from ..planning.chains.averages import relative_gap
from ..planning.errors import SolverError
from ..policies.fleets.schedules import FleetPolicy
from ..scoring.standings import Comparison, Row
from ..support.progress import progress_bar
from .learning.training import fleet_training
from .model import fleet_heading, fleet_of
from .planning.baselines import FLEET_BASELINES, fleet_baseline
from .planning.exact import solve_fleet
from .planning.relaxed import relaxed_optimum
from .scoring.judging import is_small, judge, reference_cost

CHECKPOINTS = 7
EXACT_NOTE = "Costs and gaps are exact."
SAMPLED_NOTE = (
    "Costs are sampled, with 95% intervals. Even the optimal schedule is above the bound."
)


class FleetComparison(Comparison):
    """A comparison whose table adds up the sensors' rates."""

    _rates_title = "updates per slot"

    def _shown_rates(self, row: Row) -> Sequence[float]:
        return [sum(row.rates)] if row.rates else []


def compare_fleet(
    env: Env, steps: Mapping[str, int], seed: int, notes: Sequence[str], progress: bool | None
) -> Comparison:
    """Compare on a fleet. `steps` holds each learner's name and its allowance."""
    fleet = fleet_of(env)
    checkpoints = {name: checkpoints_up_to(most, CHECKPOINTS) for name, most in steps.items()}
    # Each is started now, so that a learner which does not suit is refused before any solving.
    trainings = {name: fleet_training(name, env, checkpoints[name], seed, {}) for name in steps}

    rows = _oracle_rows(fleet, progress)
    for name, policies in trainings.items():
        rows.append(_learner_row(fleet, name, policies, checkpoints[name], progress))

    exact = is_small(fleet)
    notes = [EXACT_NOTE if exact else SAMPLED_NOTE, *notes]
    with progress_bar("scoring the baselines", len(FLEET_BASELINES), progress) as report:
        for done, name in enumerate(reversed(FLEET_BASELINES), start=1):
            try:
                judgement = judge(fleet, fleet_baseline(name, fleet))
                rows.append(Row(name, **judgement._asdict()))
            except (ValueError, SolverError) as error:
                notes.append(f"{name} was skipped: {error}")
            report(done)
    gap_to = "optimum" if exact else "bound"
    return FleetComparison(fleet_heading(fleet), tuple(rows), tuple(notes), gap_to)


def _oracle_rows(fleet: Fleet, progress: bool | None) -> list[Row]:
    """The optimum if the fleet is small, the relaxed bound, and the index policy."""
    rows = []
    if is_small(fleet):
        began = time.perf_counter()
        best = solve_fleet(fleet, progress=progress)
        seconds = time.perf_counter() - began
        row = Row("optimal", best.cost, 0.0, best.rates, seconds=seconds, policy=best.policy)
        rows.append(replace(row, caveats=best.caveats))

    began = time.perf_counter()
    relaxed = relaxed_optimum(fleet, progress=progress)
    seconds = time.perf_counter() - began
    bound = relaxed.lower_bound
    gap = relative_gap(bound, reference_cost(fleet))
    rows.append(Row("relaxed bound", bound, gap, rates=(), caveats=relaxed.caveats))
    judgement = judge(fleet, relaxed.policy)
    rows.append(Row("index", **judgement._asdict(), seconds=seconds, policy=relaxed.policy))
    return rows


def _learner_row(
    fleet: Fleet,
    name: str,
    policies: Iterator[FleetPolicy],
    checkpoints: Sequence[int],
    progress: bool | None,
) -> Row:
    curve = []
    label = f"{fleet.env_id}: training {name}"
    for checkpoint in timed_checkpoints(policies, checkpoints, label, progress):
        judgement = judge(fleet, checkpoint.policy)
        curve.append((checkpoint.steps, judgement.gap))
    return Row(
        name,
        **judgement._asdict(),
        steps=checkpoint.steps,
        seconds=checkpoint.seconds,
        curve=tuple(curve),
        policy=checkpoint.policy,
    )
