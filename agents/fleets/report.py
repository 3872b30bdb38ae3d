"""What the `solve` command does and prints for a fleet."""

from pathlib import Path

import numpy as np

from token_envs import checks
from token_envs.fleets.model import Fleet

from ..adapters.agents.actors import CallingConvention
from ..adapters.running.rollouts import Runs
from ..planning.chains.averages import relative_gap
from ..support.caveats import as_lines
from ..support.files import Document
from ..support.text import aligned, labelled, with_interval
from .model import fleet_heading
from .planning.averages import FleetOutcome
from .planning.exact import EXACT_METHODS, FleetSolution, solve_fleet
from .planning.relaxed import Relaxed, relaxed_optimum
from .scoring.judging import is_small
from .scoring.simulation import FleetEstimate, simulate_fleet, usual_effort

KINDS_LISTED = 20
MOST_SLOTS = 20_000
WARMUP = 2000


def report_on_fleet(
    fleet: Fleet, method: str, time_limit: float | None, save: Path | None, plot: Path | None
) -> tuple[Document, str]:
    """Solve exactly or by the relaxation, write the files, and return the data and the text."""
    checks.choice("method for a fleet", method, (*EXACT_METHODS, "relaxed"))
    is_exact = is_small(fleet) if method == "auto" else method != "relaxed"
    solution = None
    if is_exact:
        solution = solve_fleet(fleet, time_limit=time_limit, progress=True)
    relaxed = relaxed_optimum(fleet, time_limit=time_limit, progress=True)
    if save:
        (solution or relaxed).policy.save(save)
    if plot:
        from ..support import style
        from .planning.plot import index_figure

        style.save(index_figure(fleet, relaxed), plot)

    result = solution or _sample_index_policy(fleet, relaxed)
    gap = relative_gap(result.cost, relaxed.lower_bound)
    data: Document = {"env_id": fleet.env_id, "parameters": fleet.parameters, "method": "relaxed"}
    data |= {name: value for name, value in vars(result).items() if name != "policy"}
    data |= {"relaxed_bound": relaxed.lower_bound, "price": relaxed.price, "gap_to_bound": gap}
    lines = [fleet_heading(fleet), *_summary(result, relaxed), "", *_kinds_table(fleet, result)]
    if result.caveats:
        lines += ["", *as_lines(result.caveats)]
    return data, "\n".join(lines)


def _sample_index_policy(fleet: Fleet, relaxed: Relaxed) -> FleetEstimate:
    effort = usual_effort(fleet, relaxed.policy, MOST_SLOTS)
    runs = Runs.seeded(0, effort.runs, WARMUP, effort.slots)
    return simulate_fleet(fleet, relaxed.policy, CallingConvention(), runs, progress=True)


def _summary(result: FleetSolution | FleetEstimate, relaxed: Relaxed) -> list[str]:
    if isinstance(result, FleetSolution):
        rows = {
            "optimal cost": f"{result.cost:.6f}",
            "lower bound": f"{result.lower_bound:.6f}",
            "relaxed bound": f"{relaxed.lower_bound:.6f}",
        }
    else:
        rows = {
            "lower bound": f"{result.lower_bound:.6f}",
            "index policy's cost": f"{with_interval(result.cost, result.interval)}, sampled (95%)",
            "gap to the bound": f"{result.gap_to_bound:z.2%}",
        }
    rows["price of an update"] = f"{relaxed.price:.6g}"
    rows["time at age cap"] = f"{result.at_cap:.2%}"
    return labelled(rows)


def _kinds_table(fleet: Fleet, outcome: FleetOutcome) -> list[str]:
    """The mean cost and rate of each kind of sensor."""
    layout = fleet.layout
    costs = np.bincount(layout.sensors, outcome.sensor_costs) / layout.counts
    rates = np.bincount(layout.sensors, outcome.rates) / layout.counts
    table = [["kind", "count", "weight", "cost", "update rate"]]
    for k, model in enumerate(fleet.kinds[:KINDS_LISTED]):
        table.append(
            [
                f"{k + 1} {model.env_id}",
                f"{layout.counts[k]:,}",
                f"{layout.weights[k]:g}",
                f"{costs[k]:.3f}",
                f"{rates[k]:.4f}",
            ]
        )
    lines = aligned(table)
    unlisted = len(fleet.kinds) - KINDS_LISTED
    if unlisted > 0:
        lines.append(f"and {unlisted:,} more; --json has every sensor")
    return lines
