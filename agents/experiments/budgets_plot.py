"""Draw cost and overspending against steps, with buckets and with multipliers."""

from matplotlib.figure import Figure

from ..support import style
from .budgets import WAYS, Rows, caveats_at, median_curves

TITLES = (
    "policy: cost above the bound",
    "policy: overspending",
    "training so far: cost above the bound",
    "training so far: overspending",
)
LINEAR_BELOW = (0.1, 0.01, 0.1, 0.01)  # for each of those panels


def budgets_figure(rows: Rows) -> Figure:
    """A row of panels for each system. A learner has its colour, and a way its dashes."""
    curves = median_curves(rows)
    systems = list(dict.fromkeys(key.env_id for key in curves))
    learners = list(dict.fromkeys(key.learner for key in curves))
    figure = Figure((12, 0.9 + 2.7 * len(systems)), layout="constrained")
    grid = figure.subplots(len(systems), len(TITLES), squeeze=False, sharex=True)

    for key, curve in curves.items():
        number = learners.index(key.learner)
        look = style.line(1 + number) | style.marker(number)
        look["linestyle"] = style.DASHES[WAYS.index(key.way)]
        steps, *columns = curve.T
        for axes, values in zip(grid[systems.index(key.env_id)], columns, strict=True):
            axes.plot(steps, values, label=f"{key.learner}, {key.way}", markevery=3, **look)
        by_point = [caveats_at(rows, key, each) for each in steps]
        style.mark_caveats(grid[systems.index(key.env_id), 0], steps, columns[0], by_point)

    for system, panels in zip(systems, grid, strict=True):
        panels[0].set_ylabel(style.literal(str(system)))
        for axes, linear_below in zip(panels, LINEAR_BELOW, strict=True):
            style.log_percent_axes(axes, linear_below)
            lowest = min(axes.dataLim.y0 * 1.3, -linear_below / 5)
            highest = max(axes.dataLim.y1 * 1.5, linear_below)
            axes.set_ylim(lowest, highest)
    for title, top, bottom in zip(TITLES, grid[0], grid[-1], strict=True):
        top.set_title(title, fontsize=10)
        bottom.set_xlabel("training steps")
    handles = grid[0, 0].lines
    figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    style.explain_marks(figure, [caveat for row in rows for caveat in row["caveats"]])
    return figure
