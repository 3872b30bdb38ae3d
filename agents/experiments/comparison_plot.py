"""Draw a comparison: the learning curves beside the policies."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from ..policies.plot import draw_key, draw_policy
from ..policies.policy import Policy
from ..support import style
from .standings import Comparison


def comparison_figure(comparisons: Sequence[Comparison]) -> Figure:
    """A band for each comparison: the learning curves, then each policy that has a table."""
    columns = max(sum(isinstance(row.policy, Policy) for row in c.rows) for c in comparisons)
    figure = Figure((max(4.5 + 3.2 * columns, 6.4), 4.2 * len(comparisons)), layout="constrained")
    bands = figure.subfigures(len(comparisons), squeeze=False)[:, 0]
    for band, comparison in zip(bands, comparisons, strict=True):
        band.suptitle(style.literal(comparison.title), fontsize=11)
        widths = [1.4] + [1] * columns
        curves, *panels = band.subfigures(1, 1 + columns, squeeze=False, width_ratios=widths)[0]
        _draw_curves(curves.subplots(), comparison)
        drawn = [(row, row.policy) for row in comparison.rows if isinstance(row.policy, Policy)]
        for panel, (row, policy) in zip(panels, drawn, strict=False):
            draw_policy(panel, policy)
            panel.suptitle(f"{row.name}: gap {row.gap:z.2%}", fontsize=10)
    if columns:
        draw_key(figure, policy.layout.actions)
    return figure


def _draw_curves(axes: Any, comparison: Comparison) -> None:
    for index, row in enumerate((row for row in comparison.rows if row.curve), start=1):
        axes.plot(*zip(*row.curve, strict=True), label=row.name, **style.line(index))
    for row in comparison.rows:
        if dashes := {"greedy": "-", "oldest_first": "-", "index": "--"}.get(row.name):
            axes.axhline(row.gap, color="0.55", linewidth=1, linestyle=dashes, label=row.name)
    style.gap_axes(axes)
    gap = "exact gap" if comparison.gap_to == "optimum" else "gap to the bound"
    axes.set(xlabel="training steps", ylabel=gap, ylim=(min(0, axes.dataLim.y0), None))
    if axes.lines:
        axes.legend(frameon=False, fontsize=9)
