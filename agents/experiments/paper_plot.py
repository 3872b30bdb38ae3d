"""A figure one column wide: exact values as lines, simulations as markers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..support import style


def paper_figure(rows: Sequence[Mapping[str, Any]], x: str, labels: tuple[str, str]) -> Figure:
    figure = Figure((5, 3.7), layout="constrained")
    axes, handles = figure.subplots(), []
    for index, name in enumerate(dict.fromkeys(row["curve"] for row in rows)):
        keys = (x, "exact", "simulated", "low", "high")
        table = np.array(
            [[row[key] for key in keys] for row in rows if row["curve"] == name], float
        )
        at, exact, mean, low, high = table.T
        line, marker = style.line(index), style.marker(index)
        axes.plot(at, exact, **line)
        errors = np.abs([mean - low, high - mean])
        axes.errorbar(
            at, mean, errors, color=line["color"], linestyle="", capsize=2, elinewidth=0.8, **marker
        )
        handles.append(Line2D([], [], label=name.replace("b_max", r"$b_\max$"), **line, **marker))
    if x == "b_max":
        axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.legend(handles=handles, frameon=False, fontsize=9, handlelength=3.5)
    style.tidy(axes)
    return figure
