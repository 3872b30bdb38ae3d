"""A benchmark's learning curves and interquartile means."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..support import style
from .results import BenchmarkResults


def curves_figure(results: BenchmarkResults) -> Figure:
    """A panel for each task: the median over seeds, and the band between the quartiles."""
    tasks, agents = results.settings["tasks"], results.settings["agents"]
    columns = 3 if len(tasks) in (5, 6) else min(len(tasks), 4)
    rows = -(-len(tasks) // columns)
    figure = Figure((max(3 * columns, 6), 2.7 * rows + 0.9), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, task in zip(grid, tasks, strict=False):
        for index, agent in enumerate(agents, start=1):
            if gaps := results.gaps(task, agent):
                quartiles = [
                    np.percentile(g, [50, 25, 75], method="nearest") for g in gaps.values()
                ]
                style.band(axes, _taken(results, agent, gaps, task), np.array(quartiles), index)
        if (greedy := results.references[task]["greedy"]) is not None:
            axes.axhline(greedy, color="0.55", linewidth=1)
        to_bound = ", to its bound" * ("lower_bound" in results.references[task])
        axes.set_title(style.literal(task) + to_bound, fontsize=10)
        style.gap_axes(axes)
    grid[0].set_ylim(bottom=0)
    for axes in grid[len(tasks) :]:
        axes.set_visible(False)
    figure.supxlabel("steps taken", fontsize=11)
    figure.supylabel(f"{'exact ' * results.exact}gap: median and quartiles", fontsize=11)
    handles = [*_handles(results), Line2D([], [], color="0.55", linewidth=1)]
    labels = [*map(style.literal, agents), "greedy"]
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


def iqm_figure(results: BenchmarkResults) -> Figure:
    """The interquartile mean over all tasks and seeds, with its bootstrap interval."""
    figure = Figure((6.4, 3.8), layout="constrained")
    axes, agents = figure.subplots(), results.settings["agents"]
    for index, (name, agent) in enumerate(agents.items(), start=1):
        means = {
            steps: mean for steps in agent["checkpoints"] if (mean := results.iqm(name, steps))
        }
        if means:
            style.band(axes, _taken(results, name, means), np.array(list(means.values())), index)
    style.gap_axes(axes)
    gap = "exact gap to the optimum" if results.exact else "gap to the optimum or a bound"
    axes.set(xlabel="steps taken", ylabel=gap, ylim=(0, None))
    counts = f"{len(results.settings['tasks'])} tasks × {len(results.settings['seeds'])} seeds"
    axes.set_title(f"Interquartile mean over {counts}, with 95% intervals", fontsize=10)
    axes.legend(_handles(results), list(map(style.literal, agents)), frameon=False, handlelength=3)
    return figure


def _taken(
    results: BenchmarkResults, agent: str, marks: Iterable[int], task: str | None = None
) -> list[float]:
    """The median count at each checkpoint. One that is unknown is NaN, and is not drawn.

    The checkpoint stands in where nothing was counted, which the logarithmic axis could not show.
    """
    counts: dict[int, list[float]] = {mark: [] for mark in marks}
    for cell in results.cells:
        for point in (
            cell["curve"] if cell["agent"] == agent and task in (None, cell["task"]) else ()
        ):
            taken = point.get("taken", 0)
            counts.get(point["steps"], []).append(np.nan if taken is None else taken)
    return [float(np.median(found)) or mark for mark, found in counts.items()]


def _handles(results: BenchmarkResults) -> list[Line2D]:
    indices = range(1, len(results.settings["agents"]) + 1)
    return [Line2D([], [], **style.line(index), **style.marker(index)) for index in indices]
