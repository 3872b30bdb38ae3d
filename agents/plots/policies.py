"""Draw policies, alone and beside their learning curves."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..policy import Policy
from . import style

if TYPE_CHECKING:
    from ..experiments.comparison import Comparison

KEY = "dark: update    white: idle    grey: masked"


def policy_figure(policy: Policy, title: str) -> Figure:
    figure = Figure((7.5, 4.8), layout="constrained")
    _draw_policy(figure, policy)
    figure.suptitle(style.literal(title.replace(" (", "\n(", 1)), fontsize=10)
    figure.supxlabel(KEY, fontsize=9)
    return figure


def comparison_figure(comparisons: Sequence["Comparison"]) -> Figure:
    """A band for each comparison: the learning curves, then each policy that has a table."""
    columns = max(sum(row.policy is not None for row in c.rows) for c in comparisons)
    figure = Figure((4.5 + 3.2 * columns, 4.2 * len(comparisons)), layout="constrained")
    bands = figure.subfigures(len(comparisons), squeeze=False)[:, 0]
    for band, comparison in zip(bands, comparisons, strict=True):
        band.suptitle(style.literal(comparison.title), fontsize=11)
        curves, *panels = band.subfigures(1, 1 + columns, width_ratios=[1.4] + [1] * columns)
        _draw_curves(curves.subplots(), comparison)
        drawn = [(row, row.policy) for row in comparison.rows if row.policy is not None]
        for panel, (row, policy) in zip(panels, drawn, strict=False):
            _draw_policy(panel, policy)
            panel.suptitle(f"{row.name}: gap {row.gap:z.2%}", fontsize=10)
    figure.supxlabel(KEY, fontsize=10)
    return figure


def _draw_curves(axes: Any, comparison: "Comparison") -> None:
    for index, row in enumerate((row for row in comparison.rows if row.curve), start=1):
        axes.plot(*zip(*row.curve, strict=True), label=row.name, **style.line(index))
    for row in comparison.rows:
        if row.name == "greedy":
            axes.axhline(row.gap, color="0.55", linewidth=1, label="greedy")
    style.gap_axes(axes)
    axes.set(xlabel="training steps", ylabel="exact gap", ylim=(0, None))
    if axes.lines:
        axes.legend(frameon=False, fontsize=9)


def _draw_policy(figure: Any, policy: Policy) -> None:
    """The age runs across and the buckets run up. Other fields get panels if they are small."""
    layout, names = policy.layout, list(policy.layout.fields)
    across = layout.age or names[-1]
    panels = [name for name in layout.system_fields if name != across]
    if math.prod(len(layout.fields[name]) for name in panels) > 4:
        panels = []
    up = [name for name in names if name != across and name not in panels]
    table = np.ma.array(policy.table, mask=~layout.allowed)
    table = table.transpose([names.index(name) for name in (*panels, *up, across)])
    ages, colours = layout.fields[across], colormaps["Blues"].with_extremes(bad="0.8", under="w")
    keys = list(np.ndindex(table.shape[: len(panels)]))
    for key, axes in zip(
        keys, figure.subplots(1, len(keys), squeeze=False, sharey=True)[0], strict=True
    ):
        image = table[key].reshape(-1, len(ages))
        outer = layout.fields[up[0]] if up else range(1)
        extent = (ages[0] - 0.5, ages[-1] + 0.5, outer[0] - 0.5, outer[-1] + 0.5)
        axes.imshow(
            image,
            colours,
            vmin=1e-12,
            vmax=1,
            origin="lower",
            aspect="auto",
            extent=extent,
            interpolation="nearest",
        )
        for edge in outer[1:] if len(up) > 1 and len(outer) <= 12 else ():
            axes.axhline(edge - 0.5, color="0.5", linewidth=0.6)
        title = ", ".join(f"{n} = {layout.fields[n][i]}" for n, i in zip(panels, key, strict=True))
        axes.set_title(title, fontsize=9)
        axes.set(xlabel=across, ylabel=style.literal(", then ".join(up)))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
        if not up:
            axes.set_yticks([])
        axes.label_outer()
