"""What `solve` prints for a fleet."""

from pathlib import Path
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.fleets.model import Fleet

from ..planning.fleets.exact import solve_fleet
from ..planning.fleets.relaxed import solve_relaxed
from ..planning.outcome import relative_gap
from ..scoring.fleets.judging import is_small
from ..scoring.simulation import simulate
from ..support.text import aligned, heading, with_interval
from . import options

LISTED = 20


def show_fleet(
    fleet: Fleet,
    method: str,
    time_limit: float | None,
    save: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    checks.choice("method for a fleet", method, ("auto", "policy_iteration", "relaxed"))
    exact = is_small(fleet) if method == "auto" else method != "relaxed"
    found: Any = solve_fleet(fleet, time_limit=time_limit, progress=True) if exact else None
    relaxed = solve_relaxed(fleet, time_limit=time_limit, progress=True)
    if save:
        (found or relaxed).policy.save(save)
    if plot:
        from ..planning.fleets.plot import index_figure
        from ..support import style

        style.save(index_figure(fleet, relaxed), plot)
    found = found or simulate(fleet, relaxed, progress=True)
    data = {"env_id": fleet.env_id, "parameters": fleet.parameters, "method": "relaxed"}
    data |= {name: value for name, value in vars(found).items() if name != "policy"}
    gap = relative_gap(found.cost, relaxed.lower_bound)
    more: Any = {"relaxed_bound": relaxed.lower_bound, "price": relaxed.price, "gap_to_bound": gap}
    options.show(as_json, data | more, _text(fleet, relaxed, found, gap))


def _text(fleet: Fleet, relaxed: Any, found: Any, gap: float) -> str:
    rows = {"lower bound": f"{found.lower_bound:.6f}"}
    if interval := getattr(found, "interval", None):
        rows["index policy's cost"] = f"{with_interval(found.cost, interval)}, sampled (95%)"
        rows["gap to the bound"] = f"{gap:z.2%}"
    else:
        rows = {"optimal cost": f"{found.cost:.6f}", **rows}
        rows["relaxed bound"] = f"{relaxed.lower_bound:.6f}"
    rows["price of an update"] = f"{relaxed.price:.6g}"
    rows["time at age cap"] = f"{found.at_cap:.2%}"
    layout, width = fleet.layout, max(map(len, rows))
    means = (
        np.bincount(layout.sensors, x) / layout.counts for x in (found.sensor_costs, found.rates)
    )
    kinds = zip(fleet.kinds, layout.counts, layout.weights, *means, strict=True)
    table = [["kind", "count", "weight", "cost", "update rate"]] + [
        [f"{k} {kind.env_id}", f"{count:,}", f"{weight:g}", f"{cost:.3f}", f"{rate:.4f}"]
        for k, (kind, count, weight, cost, rate) in zip(range(1, LISTED + 1), kinds, strict=False)
    ]
    rest = [f"and {len(fleet.kinds) - LISTED:,} more; --json has every sensor"]
    lines = [heading(fleet), *(f"{name:<{width}}  {text}" for name, text in rows.items())]
    return "\n".join([*lines, "", *aligned(table), *rest * (len(fleet.kinds) > LISTED)])
