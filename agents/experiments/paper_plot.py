"""A figure one column wide: exact values as lines, simulations as markers."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..support import style
from ..support.files import Document


def paper_figure(rows: Sequence[Document], x: str, x_label: str, y_label: str) -> Figure:
    """Draw each `curve` of the rows against their column `x`."""
    figure = Figure((5, 3.7), layout="constrained")
    axes = figure.subplots()
    handles = []
    for number, name in enumerate(dict.fromkeys(row["curve"] for row in rows)):
        columns = (x, "exact", "simulated", "low", "high")
        points = [row for row in rows if row["curve"] == name]
        table = [[row[column] for column in columns] for row in points]
        xs, exact, simulated, low, high = np.array(table, np.float64).T
        line = style.line(number)
        marker = style.marker(number)
        axes.plot(xs, exact, **line)
        style.mark_caveats(axes, xs, exact, [row["caveats"] for row in points])
        errors = np.abs([simulated - low, high - simulated])
        bars: style.Options = {"color": line["color"], "capsize": 2, "elinewidth": 0.8}
        axes.errorbar(xs, simulated, errors, linestyle="", **bars, **marker)
        handles.append(Line2D([], [], label=name.replace("b_max", r"$b_\max$"), **line, **marker))
    if x == "b_max":
        axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.legend(handles=handles, frameon=False, fontsize=9, handlelength=3.5)
    style.tidy(axes)
    style.explain_marks(figure, [caveat for row in rows for caveat in row["caveats"]])
    return figure
