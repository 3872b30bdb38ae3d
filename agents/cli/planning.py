"""Subcommands that ask an oracle."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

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
    time_limit: TimeLimit = None,
    as_json: options.Json = False,
) -> None:
    """Print the optimal cost, the update rates and the thresholds; or a fleet's bound."""
    from token_envs.fleets.model import Fleet

    from ..planning import solver
    from ..support.stacks import model_of
    from ..support.text import heading

    options.check_outputs(save, plot)
    model = options.environment(env_id, settings).unwrapped.model
    if storm:
        from ..planning.exports import write_storm

        with working(f"writing {model_of(model).layout.size:,} states"):
            write_storm(model, storm)
    if isinstance(model, Fleet):
        from .fleets import show_fleet

        solver.check_undiscounted(discount)
        return show_fleet(model, method, time_limit, save, plot, as_json)
    best: Any = solver.solve(model, method, discount=discount, time_limit=time_limit, progress=True)
    if save:
        best.policy.save(save)
    if plot:
        from ..policies.plot import policy_figure
        from ..support import style

        style.save(policy_figure(best.policy, heading(model)), plot)
    data, text = (_solution_data(model, best), "") if as_json else ({}, _solution_text(model, best))
    if discount is not None:
        from ..scoring.evaluation import evaluate

        score = evaluate(model, best)
        data |= {"discount": discount, "average": vars(score)}
        text += (
            f"\n\nThose figures are discounted by {discount:g}, per slot. In the long run this "
            f"policy costs {score.cost:.6f}, "
        ) + (f"a gap of {score.gap:z.2%}." if score.feasible else "and overspends.")
    return options.show(as_json, data, text)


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
    from ..planning.constrained.sizing import smallest_bucket

    number, percent = options.value_of(within.removesuffix("%")), within.endswith("%")
    if not isinstance(number, int | float) or not 0 < number < (math.inf if percent else 1):
        raise ValueError(
            f"--within must be a percentage above 0, such as 1%, or a fraction below 1, "
            f"such as 0.01, got {within!r}"
        )
    env = options.environment(env_id, settings)
    share = number / 100 if percent else number
    found = smallest_bucket(env, share, time_limit=time_limit, progress=True)
    text = (
        f"b_max = {found.b_max} is the smallest within {within}: its optimum {found.cost:.6f} is "
        f"{100 * found.gap:z.3g}% above the constrained optimum {found.bound:.6f}"
    )
    options.show(as_json, vars(found), text)


def _limits(model: Any) -> list[float]:
    return [bucket.rate for bucket in model.buckets] or model.system.rates.tolist()


def _solution_data(model: Any, best: Any) -> dict[str, Any]:
    shown = ("cost", "lower_bound", "rates", "at_cap", "method", "multipliers")
    data = {"env_id": model.env_id, "parameters": model.parameters, "states": model.layout.size}
    data |= {name: getattr(best, name) for name in shown if hasattr(best, name)}
    data |= {"budgets": model.system.budgets, "rate_limits": _limits(model)}
    data["actions"] = model.system.actions
    if model.layout.age is not None:
        table = best.policy.thresholds
        data["thresholds"] = {
            "fields": list(table.fields),
            "ages": table.ages,
            "chances": table.chances,
            "exact": bool(table.exact.all()),
        }
    if len(model.system.actions) > 2:
        data["fields"] = list(model.layout.fields)
        data["probabilities"] = best.policy.table
    return data


def _solution_text(model: Any, best: Any) -> str:
    from ..support.text import heading

    system = model.system
    rows = [
        ("states", f"{model.layout.size:,}, solved by {best.method}"),
        ("optimal cost", f"{best.cost:.6f}"),
        ("lower bound", f"{best.lower_bound:.6f}"),
    ]
    for k, (name, limit) in enumerate(zip(system.budgets, _limits(model), strict=True)):
        text = f"{best.rates[k]:.6f} of {limit:.6g}"
        if model.buckets and (bucket := model.buckets[k]).unit > 1:
            text += f" (steady refill at {bucket.gain}/{bucket.unit}"
            rounded = bucket.rounds_down(system.rates[k])
            text += f", rounded down from {system.rates[k]:g})" if rounded else ")"
        if hasattr(best, "multipliers"):
            text += f", multiplier {best.multipliers[k]:.6g}"
        rows.append((f"rate {name}", text))
    table = []
    if system.age is not None:
        rows.append((f"time at {system.age} cap", f"{best.at_cap:.2%}"))
        table = ["", str(best.policy.thresholds)]
    width = max(len(name) for name, _ in rows)
    return "\n".join([heading(model), *(f"{name:<{width}}  {text}" for name, text in rows), *table])
