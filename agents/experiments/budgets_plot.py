"""Draw cost and overspending against steps, with buckets and with multipliers."""

from matplotlib.figure import Figure

from ..support import style
from .budgets import WAYS, Rows, medians

TITLES = (
    "policy: cost above the bound",
    "policy: overspending",
    "training so far: cost above the bound",
    "training so far: overspending",
)


def budgets_figure(rows: Rows) -> Figure:
    curves = medians(rows)
    systems, learners = (list(dict.fromkeys(key[i] for key in curves)) for i in (0, 1))
    figure = Figure((12, 0.9 + 2.7 * len(systems)), layout="constrained")
    grid = figure.subplots(len(systems), len(TITLES), squeeze=False, sharex=True)
    for (system, learner, way), curve in curves.items():
        look = style.line(1 + learners.index(learner)) | style.marker(learners.index(learner))
        look |= {"linestyle": style.DASHES[WAYS.index(way)], "markevery": 3}
        for axes, values in zip(grid[systems.index(system)], curve.T[1:], strict=True):
            axes.plot(curve[:, 0], values, label=f"{learner}, {way}", **look)
    for system, band in zip(systems, grid, strict=True):
        band[0].set_ylabel(style.literal(str(system)))
        for axes, linear in zip(band, (0.1, 0.01, 0.1, 0.01), strict=True):
            style.gap_axes(axes, linear)
            axes.set_ylim(
                min(axes.dataLim.y0 * 1.3, -linear / 5), max(axes.dataLim.y1 * 1.5, linear)
            )
    for title, top, bottom in zip(TITLES, grid[0], grid[-1], strict=True):
        top.set_title(title, fontsize=10)
        bottom.set_xlabel("training steps")
    handles = grid[0, 0].lines
    figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    return figure
