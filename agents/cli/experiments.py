"""Subcommands that run experiments."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from ..adapters.environments.loading import make
from ..adapters.environments.stacks import model_of, problem_of
from ..benchmarking.suite import tasks_of
from ..support import extras
from ..support.streams import say
from ..support.tables import write_rows
from . import options

PAPER_IDS = ("TokenAoII-v0", "TokenTwoRateAoI-v0")
Steps = Annotated[
    str | None,
    typer.Option(metavar="N", help="Training steps, such as 1e5. By default each learner's own."),
]
Jobs = Annotated[int, typer.Option(help="Local processes; -1 is one per core.")]
Learners = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Train only this one. Repeatable.")
]
PaperId = Annotated[
    str | None, typer.Argument(metavar="[ID]", help="By default, both of the paper's systems.")
]


def compare(
    env_id: PaperId = None,
    settings: options.Settings = None,
    learner: Learners = None,
    steps: Steps = None,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Train the learners, and show how far each is from the true optimum."""
    from ..experiments import comparison

    options.check_outputs(plot=plot)
    envs = [options.environment(name, settings) for name in _ids(env_id)]
    learners = options.names(learner)
    results = []
    data = []
    for env in envs:
        result = comparison.compare(
            env, learners, options.optional_value(steps), seed, progress=True
        )
        if not as_json:
            options.show(False, None, f"{result}\n")
        results.append(result)

        problem = problem_of(env)
        rows = [dict(vars(row)) for row in result.rows]
        for row in rows:
            del row["policy"]
        data.append(
            {
                "env_id": problem.env_id,
                "parameters": problem.parameters,
                "rows": rows,
                "notes": result.notes,
                "gap_to": result.gap_to,
            }
        )
    if as_json:
        options.show(True, {"comparisons": data}, None)
    if plot:
        from ..experiments.comparison_plot import comparison_figure
        from ..support import style

        style.save(comparison_figure(results), plot)


def sweep(
    env_id: options.Id,
    over: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=VALUES",
            help="Such as b_max=5,10,none or alpha=0.1:0.5:0.1; part lists by ';'. Repeatable.",
        ),
    ],
    settings: options.Settings = None,
    policy: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="optimal, or a baseline. Repeatable.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write it as CSV.")] = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the table: .csv, .json, .md or .tex."),
    ] = None,
    plot: options.Plot = None,
    uncapped: options.Uncapped = False,
    grow: options.Grow = None,
    jobs: Jobs = -1,
    as_json: options.Json = False,
) -> None:
    """Solve a system at every point of a grid of parameters."""
    from ..experiments import sweeping

    options.check_outputs(csv, plot)
    options.check_outputs(save)
    options.reach_working_directory()
    grid = options.grid(over)
    first_point = {name: values[0] for name, values in grid.items()}
    env = make(env_id, options.parameters(settings) | first_point)
    policies = options.names(policy) or ()
    grown = options.names(grow) or uncapped
    table = sweeping.sweep(env, grid, policies=policies, uncapped=grown, jobs=jobs, progress=True)
    options.show(as_json, {"env_id": table.title, "rows": table.rows}, table)
    if csv:
        table._save_csv(csv)
    if save:
        table.save(save)
    if plot:
        table.plot(plot)


def budgets(
    out: options.Out,
    env_id: PaperId = None,
    settings: options.Settings = None,
    learner: Learners = None,
    steps: Steps = None,
    seeds: Annotated[int, typer.Option(help="How many, from 0.")] = 5,
    jobs: Jobs = -1,
    as_json: options.Json = False,
) -> None:
    """Train the learners with buckets and with multipliers, and draw cost and overspending."""
    from ..experiments.budgets import as_text, learn_both_ways
    from ..experiments.budgets_plot import budgets_figure
    from ..support import style

    models = [model_of(options.environment(name, settings)) for name in _ids(env_id)]
    out.mkdir(parents=True, exist_ok=True)
    options.check_outputs(out / "budgets.csv", out / "budgets.png")
    learners = options.names(learner)
    rows = learn_both_ways(
        models, learners, options.optional_value(steps), seeds, jobs, progress=True
    )
    write_rows(out / "budgets.csv", rows)
    style.save(budgets_figure(rows), out / "budgets.png")
    options.show(as_json, {"rows": rows}, f"{as_text(rows)}\nThe table and the figure are in {out}")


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


def benchmark(
    out: options.Out,
    agent: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A learner, a baseline or module:function. Repeatable."),
    ] = None,
    task: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A task of the suite, an id or module:Id. Repeatable."),
    ] = None,
    suite: Annotated[
        str,
        typer.Option(metavar="NAME", help="freshness-v1, freshness-v2 or hidden-v1."),
    ] = "freshness-v1",
    settings: options.Settings = None,
    seeds: Annotated[str, typer.Option(help="How many, from 0; or a list such as 3,4,5.")] = "10",
    steps: Steps = None,
    jobs: Jobs = -1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Fail a run that takes longer.")
    ] = None,
    unbroken: Annotated[
        bool, typer.Option("--unbroken", help="Train along one trajectory, with no resets.")
    ] = False,
    accept_changes: Annotated[
        bool, typer.Option("--accept-changes", help="Vouch for the finished runs.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Run agents x tasks x seeds. The same command resumes an unfinished run."""
    from ..benchmarking import report, runner
    from ..benchmarking.arguments import TasksArgument, make_task

    options.reach_working_directory()
    tasks: TasksArgument = options.names(task)
    parameters = options.parameters(settings)
    if parameters:
        tasks = {name: make_task(name, parameters) for name in tasks or tasks_of(suite)}
    advice = extras.advice("ppo")
    if advice and not agent:
        say(f"PPO is skipped: {advice}")
    results = runner.benchmark(
        out,
        options.names(agent),
        tasks,
        suite=suite,
        seeds=options.value_of(seeds),
        steps=options.optional_value(steps),
        jobs=jobs,
        scheduler=scheduler,
        time_limit=time_limit,
        unbroken=unbroken,
        accept_changes=accept_changes,
        progress=True,
    )
    data = {
        "settings": results.settings,
        "iqm": {name: results.iqm(name) for name in results.settings["agents"]},
        "references": results.references,
        "rows": results.rows,
        "failures": results.failures,
        "reused": results.reused,
    }
    options.show(as_json, data, f"{report.as_text(results)}\nTables and plots are in {out}")
    if results.failures:
        raise typer.Exit(1)


def _ids(env_id: str | None) -> Sequence[str]:
    return [env_id] if env_id else PAPER_IDS
