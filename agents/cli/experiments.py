"""Subcommands that run experiments."""

from typing import Annotated

import typer

from . import options

PAPER_IDS = ("TokenAoII-v0", "TokenTwoRateAoI-v0")
Steps = Annotated[
    str | None,
    typer.Option(metavar="N", help="Training steps, such as 1e5. By default each learner's own."),
]


def compare(
    env_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="By default, both of the paper's systems.")
    ] = None,
    settings: options.Settings = None,
    learner: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Train only this one. Repeatable.")
    ] = None,
    steps: Steps = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Train the learners, and show how far each is from the true optimum."""
    from ..experiments import comparison

    options.check_outputs(plot=plot)
    envs = [options.environment(name, settings) for name in ([env_id] if env_id else PAPER_IDS)]
    count = None if steps is None else options.value_of(steps)
    results, data = [], []
    for env in envs:
        result = comparison.compare(env, options.names(learner), count, seed, progress=True)
        if not as_json:
            options.show(False, None, f"{result}\n")
        model = env.unwrapped.model
        rows = [{k: v for k, v in vars(row).items() if k != "policy"} for row in result.rows]
        results.append(result)
        data.append(
            {
                "env_id": model.env_id,
                "parameters": model.parameters,
                "rows": rows,
                "notes": result.notes,
            }
        )
    if as_json:
        options.show(True, {"comparisons": data}, None)
    if plot:
        from ..plots import policies, style

        style.save(policies.comparison_figure(results), plot)


def reproduce(
    out: options.Out,
    slots: Annotated[int, typer.Option(help="Slots in each simulated run.")] = 20_000,
    runs: Annotated[int, typer.Option(help="Runs behind each marker.")] = 400,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Write the paper's five figures as PNG and PDF, and their numbers as CSV."""
    from ..experiments import reproduction

    files = reproduction.reproduce(out, slots=slots, runs=runs, seed=seed, progress=True)
    options.show(as_json, {"files": files}, "\n".join(map(str, files)))
