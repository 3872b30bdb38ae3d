"""Subcommands that ask an oracle."""

import math
from pathlib import Path
from typing import Annotated

import typer

from ..adapters.environments.stacks import model_of, problem_of
from ..support.caveats import as_lines
from ..support.progress import working
from . import options

TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Stop then, and print the bracket so far.")
]


def solve(
    env_id: options.Id,
    settings: options.Settings = None,
    method: Annotated[
        str,
        typer.Option(
            help="auto, policy_iteration, rvia or lp; with b_max=none, also threshold or "
            "triangle_bisection. For a fleet: auto, policy_iteration or relaxed."
        ),
    ] = "auto",
    save: options.Save = None,
    plot: options.Plot = None,
    storm: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the model in Storm's DRN format.")
    ] = None,
    discount: Annotated[
        float | None, typer.Option(help="Minimise the discounted cost, and show what that loses.")
    ] = None,
    horizon: options.Horizon = None,
    uncapped: options.Uncapped = False,
    grow: options.Grow = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            help="How near to come, as a share of the cost: with --uncapped (by default 0.0001), "
            "or else between the bounds where a field is hidden (0.001)."
        ),
    ] = None,
    max_nodes: Annotated[
        int | None, typer.Option(help="Where a field is hidden: the most nodes of the controller.")
    ] = None,
    time_limit: TimeLimit = None,
    as_json: options.Json = False,
) -> None:
    """Print the optimal cost, the update rates and the thresholds; or a fleet's bound."""
    from ..planning.uncapped import TOLERANCE
    from .solutions import Growing, solve_and_report

    options.check_outputs(save, plot)
    env = options.environment(env_id, settings)
    problem = problem_of(env)
    if storm and (uncapped or grow):
        raise ValueError("--storm writes one model; give its cap with --set, and not --uncapped")
    if horizon is not None and (storm or uncapped or grow):
        raise ValueError("--horizon goes with none of --storm, --uncapped and --grow")
    if storm:
        from ..api.exports import write_storm

        with working(f"writing {model_of(problem).layout.size:,} states"):
            write_storm(problem, storm)
    growing = None
    if uncapped or grow:
        growing = Growing(
            env, options.names(grow) or ["delta_max"], TOLERANCE if tolerance is None else tolerance
        )
    data, text = solve_and_report(
        problem, method, discount, time_limit, save, plot, growing, horizon, tolerance, max_nodes
    )
    options.show(as_json, data, text)


def size(
    env_id: options.Id,
    within: Annotated[
        str, typer.Option(metavar="P%", help="How close to the constrained optimum: 1% or 0.01.")
    ] = "1%",
    settings: options.Settings = None,
    time_limit: TimeLimit = None,
    as_json: options.Json = False,
) -> None:
    """Find the smallest b_max that comes close enough to the constrained optimum."""
    from ..api.solving import smallest_bucket

    share = _share_of(within)
    env = options.environment(env_id, settings)
    sizing = smallest_bucket(env, share, time_limit=time_limit, progress=True)
    text = (
        f"b_max = {sizing.b_max} is the smallest within {within}: its optimum {sizing.cost:.6f} is "
        f"{100 * sizing.gap:z.3g}% above the constrained optimum {sizing.bound:.6f}"
    )
    options.show(as_json, vars(sizing), "\n".join([text, *as_lines(sizing.caveats)]))


def _share_of(within: str) -> float:
    number = options.value_of(within.removesuffix("%"))
    if isinstance(number, int | float):
        if within.endswith("%") and 0 < number < math.inf:
            return number / 100
        if 0 < number < 1:
            return number
    raise ValueError(
        f"--within must be a percentage above 0, such as 1%, or a fraction below 1, "
        f"such as 0.01, got {within!r}"
    )
