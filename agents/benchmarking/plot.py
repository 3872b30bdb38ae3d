"""A benchmark's learning curves, interquartile means and regrets."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..support import style
from ..support.caveats import distinct, footnotes_of
from .records import is_absolute
from .regret_table import learners_of, mean_and_interval, tasks_with_regret
from .results import BenchmarkResults


def curves_figure(results: BenchmarkResults) -> Figure:
    """A panel for each task: the median over seeds, and the band between the quartiles."""
    tasks = results.settings["tasks"]
    is_one_scale = not any(map(is_absolute, results.references.values()))
    figure, panels = _grid(len(tasks), is_one_scale)
    for axes, task in zip(panels, tasks, strict=True):
        _draw_task(axes, results, task)
    for axes in panels[: 1 if is_one_scale else len(tasks)]:
        axes.set_ylim(bottom=0)

    gap = "exact gap" if results.exact else "gap"
    figure.supxlabel("steps taken", fontsize=11)
    figure.supylabel(f"{gap}: median and quartiles", fontsize=11)
    handles = [*_handles(results), Line2D([], [], color=style.REFERENCE_GREY, linewidth=1)]
    labels = [*map(style.literal, results.settings["agents"]), "greedy"]
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    style.explain_marks(figure, [caveat for row in results.rows for caveat in row["caveats"]])
    return figure


def regret_figure(results: BenchmarkResults) -> Figure:
    """A panel for each task: the mean regret over seeds, and its interval."""
    tasks = tasks_with_regret(results)
    learners = learners_of(results)
    numbers = {agent: n for n, agent in enumerate(results.settings["agents"], start=1)}
    figure, panels = _grid(len(tasks), is_one_scale=False)
    for axes, task in zip(panels, tasks, strict=True):
        for agent in learners:
            by_steps = results.regrets(task, agent)
            # A learner that waits for a whole rollout has taken no step at its first checkpoints.
            idle = {row["steps"] for row in _rows_of(results, task, agent) if row["taken"] == 0}
            by_steps = {steps: each for steps, each in by_steps.items() if steps not in idle}
            if by_steps:
                taken = np.array(_steps_taken(results, agent, by_steps, [task]))
                steps = np.where(np.isnan(taken), list(by_steps), taken).tolist()
                style.band(
                    axes, steps, list(map(mean_and_interval, by_steps.values())), numbers[agent]
                )
        axes.set_title(style.literal(task), fontsize=10)
        axes.set_xscale("log")
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.set_ylim(bottom=min(axes.dataLim.ymin, 0) if axes.dataLim.ymin < 1 else None)
        style.tidy(axes)

    figure.supxlabel("steps taken", fontsize=11)
    figure.supylabel("regret: mean and 95% interval", fontsize=11)
    handles = [_handles(results)[numbers[agent] - 1] for agent in learners]
    labels = list(map(style.literal, learners))
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
    caveats = (results.references[task].get("caveats", ()) for task in tasks)
    style.add_footnotes(figure, footnotes_of(distinct(*caveats)))
    return figure


def _rows_of(results: BenchmarkResults, task: str, agent: str) -> list[dict[str, Any]]:
    return [row for row in results.rows if (row["task"], row["agent"]) == (task, agent)]


def _grid(count: int, is_one_scale: bool) -> tuple[Figure, list[Axes]]:
    n_columns = 3 if count in (5, 6) else min(count, 4)
    n_rows = math.ceil(count / n_columns)
    figure = Figure((max(3 * n_columns, 6), 2.7 * n_rows + 0.9), layout="constrained")
    grid = figure.subplots(n_rows, n_columns, sharex=True, sharey=is_one_scale, squeeze=False)
    for axes in grid.flat[count:]:
        axes.set_visible(False)
    return figure, list(grid.flat[:count])


def _draw_task(axes: Axes, results: BenchmarkResults, task: str) -> None:
    for number, agent in enumerate(results.settings["agents"], start=1):
        by_steps = results.gaps(task, agent)
        if by_steps:
            rows = [
                np.percentile(gaps, [50, 25, 75], method="nearest") for gaps in by_steps.values()
            ]
            _draw_agent(
                axes, results, agent, [task], dict(zip(by_steps, rows, strict=True)), number
            )
    references = results.references[task]
    if references["greedy"] is not None:
        axes.axhline(references["greedy"], color=style.REFERENCE_GREY, linewidth=1)
    title = style.literal(task)
    if "lower_bound" in references:
        title += ", to its bound"
    if is_absolute(references):
        title += ", cost − optimum"
    axes.set_title(title, fontsize=10)
    _set_scales(axes, is_absolute(references))


def _draw_agent(
    axes: Axes,
    results: BenchmarkResults,
    agent: str,
    tasks: Collection[str],
    bands: Mapping[int, Any],
    number: int,
) -> None:
    """`bands` holds the middle, low and high gap at each checkpoint."""
    taken = _steps_taken(results, agent, bands, tasks)
    style.band(axes, taken, list(bands.values()), number)
    middles = [middle for middle, _, _ in bands.values()]
    style.mark_caveats(axes, taken, middles, [results._caveats(tasks, agent, at) for at in bands])


def _set_scales(axes: Axes, absolute: bool) -> None:
    if absolute:
        axes.set_xscale("log")
        style.tidy(axes)
    else:
        style.log_percent_axes(axes)


def iqm_figure(results: BenchmarkResults) -> Figure:
    """The interquartile mean over all tasks and seeds, with its bootstrap interval."""
    agents = results.settings["agents"]
    tasks = results._averaged_tasks
    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for number, (name, agent) in enumerate(agents.items(), start=1):
        iqms = {steps: results.iqm(name, steps) for steps in agent["checkpoints"]}
        complete = {steps: iqm for steps, iqm in iqms.items() if iqm is not None}
        if complete:
            _draw_agent(axes, results, name, tasks, complete, number)

    _set_scales(axes, results._has_absolute_mean)
    gap = "exact gap to the optimum" if results.exact else "gap to the optimum or a bound"
    if not (results.exact or results._has_bounds):
        gap = "gap to the optimum"
    if results._has_absolute_mean:
        gap = "cost − optimum"
    axes.set(xlabel="steps taken", ylabel=gap, ylim=(0, None))
    counts = f"{len(tasks)} tasks × {len(results.settings['seeds'])} seeds"
    axes.set_title(f"Interquartile mean over {counts}, with 95% intervals", fontsize=10)
    axes.legend(_handles(results), list(map(style.literal, agents)), frameon=False, handlelength=3)
    rows = [row for row in results.rows if row["task"] in tasks]
    style.explain_marks(figure, [caveat for row in rows for caveat in row["caveats"]])
    return figure


def _steps_taken(
    results: BenchmarkResults, agent: str, checkpoints: Iterable[int], tasks: Collection[str]
) -> list[float]:
    """The median count at each checkpoint. One that is unknown is NaN, and is not drawn.

    The checkpoint stands in where nothing was counted, which the logarithmic axis could not show.
    """
    counts = defaultdict(list)
    for cell in results.cells:
        if cell["agent"] == agent and cell["task"] in tasks:
            for point in cell["curve"]:
                taken = point.get("taken", 0)
                counts[point["steps"]].append(np.nan if taken is None else taken)
    return [float(np.median(counts[steps])) or steps for steps in checkpoints]


def _handles(results: BenchmarkResults) -> list[Line2D]:
    """The legend's sample of each agent's line."""
    numbers = range(1, len(results.settings["agents"]) + 1)
    return [Line2D([], [], **style.line(number), **style.marker(number)) for number in numbers]
